"""TEMPORARY"""

from bayes_issa.data.covariates.base import STRATUM_TAGS as STRATUM_TAGS
from bayes_issa.data.covariates.base import Covariate
from bayes_issa.data.covariates.base import Tag as Tag
from bayes_issa.data.covariates.layer import layer_values as layer_values
from bayes_issa.data.covariates.step import STEP_TAGS as STEP_TAGS
from bayes_issa.data.covariates.step import turn_value as turn_value
from bayes_issa.expressions.values import Classes as Classes
from bayes_issa.expressions.values import Value as Value
from bayes_issa.expressions.values import Values as Values
from bayes_issa.movement.length_law import length_value as length_value

Variable = Covariate
