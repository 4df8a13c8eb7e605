"""The master equation's own entry points, set up for a design on a landscape."""

from bayes_issa.space_use.master_equation.redistribution import Predictor
from bayes_issa.space_use.scene.frame import make_frame
from bayes_issa.space_use.scene.schedule import EQUINOX, make_schedule
from bayes_issa.space_use.scene.sites import read_sites


def problem(design, beta, land, **extent):
    """Give the predictor, frame, coefficients, cycle and motions."""
    frame = make_frame(land, **extent)
    cycle = make_schedule(design, None, EQUINOX, frame.points).moments
    predictor = Predictor(design, read_sites(design, land, frame.points, "extend"))
    return predictor, frame, beta, cycle, predictor.motions(beta, cycle)
