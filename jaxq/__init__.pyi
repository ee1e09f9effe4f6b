from .laws.law import AccuracyWarning as AccuracyWarning
from .laws.law import Law as Law
from .queues.gi_d_inf import GIDInf as GIDInf
from .queues.md_inf import MDInf as MDInf
from .queues.mg_inf import Ferreira as Ferreira
from .queues.mg_inf import MGInf as MGInf
from .queues.queue import Queue as Queue
from .simulation.trace import Trace as Trace
