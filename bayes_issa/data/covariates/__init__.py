"""The table of steps, and the inputs of a formula: `base` is their protocol, one file a kind."""

from bayes_issa.data.covariates.availability import Availability
from bayes_issa.data.covariates.bearing import Bearing
from bayes_issa.data.covariates.centre import Centre
from bayes_issa.data.covariates.clock import Clock
from bayes_issa.data.covariates.column import DataColumn
from bayes_issa.data.covariates.coordinate import Coordinate
from bayes_issa.data.covariates.layer import LayerCell
from bayes_issa.data.covariates.neighbour import Neighbour
from bayes_issa.data.covariates.point import Point
from bayes_issa.data.covariates.previous_step import PreviousStep
from bayes_issa.data.covariates.registry import register
from bayes_issa.data.covariates.step import StepAttribute
from bayes_issa.data.covariates.sweep import Sweep

# A name is of the first kind that claims it. The last two claim any.
register(
    StepAttribute,
    PreviousStep,
    Clock,
    Coordinate,
    Sweep,
    Bearing,
    Centre,
    Point,
    Neighbour,
    Availability,
    LayerCell,
    DataColumn,
)
