from .calibration.calibrated import calibrate as calibrate
from .errors import KrrError as KrrError
from .errors import KrrWarning as KrrWarning
from .fitting.run import fit as fit
from .formats.reading import read_data as read_data
from .formats.tables.positions import read_positions as read_positions
from .formats.writing import write_data as write_data
from .measurements.records import ImpulseResponses as ImpulseResponses
from .measurements.records import TransferFunctions as TransferFunctions
from .measurements.records import select as select
from .measurements.spatial import SpatialResponses as SpatialResponses
from .model.prediction import predict as predict
from .model.record import Model as Model
from .model.storage import load as load
from .model.storage import save as save
from .model.summary import summarize as summarize
from .paper.experiment import reproduce as reproduce
from .reporting.page import report as report
from .simulation.rooms import simulate as simulate
from .uses.auralization import auralize as auralize
from .uses.evaluation import Evaluation as Evaluation
from .uses.evaluation import evaluate as evaluate
from .uses.parameters import RoomParameters as RoomParameters
from .uses.parameters import parameters as parameters
from .uses.serving import export as export
from .uses.suggestion import suggest as suggest

__version__: str
