"""The table of steps, and the inputs of a formula: `base` is the protocol of their `kinds`."""

from bayes_issa.data.covariates.availability import Availability
from bayes_issa.data.covariates.kinds.bearing import Bearing
from bayes_issa.data.covariates.kinds.centre import Centre
from bayes_issa.data.covariates.kinds.clock import Clock
from bayes_issa.data.covariates.kinds.column import DataColumn
from bayes_issa.data.covariates.kinds.coordinate import Coordinate
from bayes_issa.data.covariates.kinds.duration import ScaledLength, StepDuration
from bayes_issa.data.covariates.kinds.layer import LayerCell
from bayes_issa.data.covariates.kinds.memory import Memory
from bayes_issa.data.covariates.kinds.neighbour import Neighbour
from bayes_issa.data.covariates.kinds.point import Point
from bayes_issa.data.covariates.kinds.previous_step import PreviousStep
from bayes_issa.data.covariates.kinds.step import StepAttribute
from bayes_issa.data.covariates.kinds.sweep import Sweep
from bayes_issa.data.covariates.registry import register

# A name is of the first kind that claims it. The last two claim any.
register(
    StepAttribute,
    ScaledLength,
    StepDuration,
    PreviousStep,
    Clock,
    Coordinate,
    Sweep,
    Bearing,
    Centre,
    Point,
    Neighbour,
    Memory,
    Availability,
    LayerCell,
    DataColumn,
)
