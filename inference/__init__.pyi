from .errors import InputError as InputError
from .fitting import fit as fit
from .fitting import numpyro_model as numpyro_model
from .likelihood.measurement import Measured as Measured
from .periods import Periods as Periods
from .reading.lengths import read_periods as read_periods
from .result import Estimate as Estimate
from .result import FitResult as FitResult
