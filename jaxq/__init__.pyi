from .laws.law import Law as Law
from .queues.md_inf import MDInf as MDInf
from .queues.queue import Queue as Queue
from .simulation.trace import Trace as Trace
