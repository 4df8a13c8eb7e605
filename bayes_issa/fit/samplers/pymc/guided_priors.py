"""Normal and half-normal priors that carry a change of variables for the sampler.

A PyMC transform sees only its own variable's inputs, so each prior takes its guide as further
inputs. The guide has no part in the density, and the transforms have their Jacobians, so the
posterior is exact however poor the guide.
"""

from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pymc import Continuous, SymbolicRandomVariable
from pymc.distributions.transforms import Transform
from scipy import special

from bayes_issa.fit.samplers.pymc.compat import normalize_size_param
from bayes_issa.fit.samplers.pymc.geometry import Unwhiten
from bayes_issa.model.hierarchy.link import FREEDOM


class _GuidedRV(SymbolicRandomVariable):
    """Draws have the shape of the last input."""

    @classmethod
    def from_standard_normal(cls, z: Any, *parameters: Any) -> Any:
        raise NotImplementedError

    @classmethod
    def rv_op(cls, *parameters: Any, size: Any = None, rng: Any = None) -> Any:
        rng = pt.random.shared_rng(seed=None) if rng is None else rng
        outer = [rng, normalize_size_param(size), *parameters]
        inner = [variable.type() for variable in outer]
        next_rng, z = pt.random.normal(size=inner[-1].shape, rng=inner[0], return_next_rng=True)
        draws = cls.from_standard_normal(z, *inner[2:])
        return cls(inputs=inner, outputs=[next_rng, draws])(*outer)


class _NormalRV(_GuidedRV):
    name = "guided_normal"
    _print_name = ("Normal", "\\operatorname{Normal}")
    extended_signature = "[rng],[size],(n),(n),(n,n),(n)->[rng],(n)"

    @classmethod
    def from_standard_normal(cls, z: Any, *parameters: Any) -> Any:
        return parameters[0] + parameters[1] * z


class _CorrelatedRV(_GuidedRV):
    name = "guided_mv_normal"
    _print_name = ("MvNormal", "\\operatorname{MvNormal}")
    extended_signature = "[rng],[size],(n),(n,n),(n,n),(n,n),(n)->[rng],(n)"

    @classmethod
    def from_standard_normal(cls, z: Any, *parameters: Any) -> Any:
        return parameters[0] + (parameters[1] * z[:, None, :]).sum(axis=-1)


class _StudentRV(_GuidedRV):
    name = "guided_student"
    _print_name = ("StudentT", "\\operatorname{StudentT}")
    extended_signature = "[rng],[size],(n),(n,n),(n,n),(n,n),(n,n),(n)->[rng],(n)"

    @classmethod
    def from_standard_normal(cls, z: Any, *parameters: Any) -> Any:
        mean, factor, _, mates = parameters[:4]
        count, squares = mates.sum(axis=-1), pt.sqr(z) @ mates
        # A t has the direction of the normals, and a length of the same quantile.
        share = pt.betaincinv(FREEDOM / 2, count / 2, pt.gammaincc(count / 2, squares / 2))
        t = pt.where(count > 0, z * pt.sqrt((FREEDOM - 2) * (1 / share - 1) / squares), z)
        return mean + (factor * t[:, None, :]).sum(axis=-1)


class _HalfNormalRV(_GuidedRV):
    name = "guided_half_normal"
    _print_name = ("HalfNormal", "\\operatorname{HalfNormal}")
    extended_signature = "[rng],[size],(),()->[rng],()"

    @classmethod
    def from_standard_normal(cls, z: Any, *parameters: Any) -> Any:
        return parameters[0] * pt.abs(z)


class _Whitening(Transform):
    """If the guide has one matrix, and not one for each member, it is of all the values."""

    name = "white"

    def forward(self, value: Any, *inputs: Any) -> Any:
        centre, _, roots = self._unwhiten(pt.zeros_like(value), *inputs)
        pulled = (inputs[-2] * (value.reshape(centre.shape) - centre)[:, None, :]).sum(axis=-1)
        return (roots * pulled[:, None, :]).sum(axis=-1).reshape(value.shape)

    def backward(self, value: Any, *inputs: Any) -> Any:
        x = self._unwhiten(value, *inputs)[0]
        return x if inputs[-2].ndim == 3 else x.reshape(value.shape)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        logs = self._unwhiten(value, *inputs)[1]
        if value.ndim == 1 or inputs[-2].ndim == 3:
            return logs if value.ndim == 2 else logs.sum()
        return pt.ones_like(value[:, 0]) * logs.sum() / value.shape[0]

    @staticmethod
    def _unwhiten(z: Any, *inputs: Any) -> Any:
        precision, linear = inputs[-2:]
        if precision.ndim == 2:
            precision, linear, z = precision[None], linear.reshape((1, -1)), z.reshape((1, -1))
        return Unwhiten()(precision, linear, z)


class _FoldedSinh(Transform):
    """value = sd |asinh(knee sinh(u) / sd)|. The two signs of u only double the density."""

    name = "folded"

    def forward(self, value: Any, *inputs: Any) -> Any:
        return unfold(value, inputs[-2], inputs[-1], pt)

    def backward(self, value: Any, *inputs: Any) -> Any:
        sd, knee = inputs[-2:]
        return sd * pt.abs(pt.arcsinh(knee / sd * pt.sinh(value)))

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        sd, knee = inputs[-2:]
        return pt.log(knee * pt.cosh(value) / pt.sqrt(1 + pt.sqr(knee / sd * pt.sinh(value))))


class _Guided(Continuous):
    """A prior that is sampled through its `change` of variables."""

    change: ClassVar[type[Transform]]

    def __new__(cls, *parameters: Any, **kwargs: Any) -> Any:
        return super().__new__(cls, *parameters, default_transform=cls.change(), **kwargs)

    @classmethod
    def dist(cls, *parameters: Any, **kwargs: Any) -> Any:
        return super().dist(parameters, **kwargs)


class GuidedNormal(_Guided):
    """Independent normals, sampled in the coordinates that whiten a Gaussian guide.

    The guide has log density ``linear . x - x' precision x / 2``.
    """

    rv_type = _NormalRV
    rv_op = _NormalRV.rv_op
    change = _Whitening

    def support_point(rv: Any, size: Any, *parameters: Any) -> Any:
        return _Whitening().backward(pt.zeros_like(parameters[-1]), *parameters)

    def logp(value: Any, mean: Any, sd: Any, precision: Any, linear: Any) -> Any:
        return _normal_log_density(value - mean, sd).sum(axis=-1)


class GuidedMvNormal(GuidedNormal):
    """The same for correlated normals, given their covariance's lower factor and its inverse."""

    rv_type = _CorrelatedRV
    rv_op = _CorrelatedRV.rv_op

    def logp(value: Any, mean: Any, factor: Any, inverse: Any, *guide: Any) -> Any:
        deviation = value - mean
        squares = (deviation[:, None, :] * inverse * deviation[:, :, None]).sum(axis=(1, 2))
        diagonal = (factor * pt.eye(factor.shape[-1])).sum(axis=-1)
        return -squares / 2 - pt.log(diagonal * np.sqrt(2 * np.pi)).sum(axis=-1)


class GuidedStudent(GuidedNormal):
    """`GuidedMvNormal`, in which the standard normals that are `mates` become one Student's t."""

    rv_type = _StudentRV
    rv_op = _StudentRV.rv_op

    def logp(value: Any, mean: Any, factor: Any, inverse: Any, mates: Any, *guide: Any) -> Any:
        counts, diagonal = mates.data.sum(axis=-1), (factor * np.eye(len(mates.data))).sum(axis=-1)
        if inverse.ndim == 1:  # of independent terms, which cost less
            own = squares = pt.sqr(value - mean) * inverse
        else:
            root = (factor[:, :, None] * inverse[:, None, :]).sum(axis=0)
            own = pt.sqr((root * (value - mean)[:, None, :]).sum(axis=-1))
            squares = (own[:, None, :] * mates).sum(axis=-1)
        # Each of a t's terms takes an equal part of its log density.
        half, part = (FREEDOM + counts) / 2, (counts > 0) / counts.clip(1)
        peak = part * (special.gammaln(half) - special.gammaln(FREEDOM / 2))
        peak -= np.log(np.pi * np.where(counts, FREEDOM - 2, 2)) / 2
        logs = peak - part * half * pt.log1p(squares / (FREEDOM - 2)) - (counts == 0) / 2 * own
        return (logs - pt.log(diagonal)).sum(axis=-1)


class GuidedHalfNormal(_Guided):
    """Half-normals, sampled on a scale that is logarithmic only from `knee` up to `sd`.

    On a log scale the density falls so steeply above `sd` that, with few animals, paths diverge.
    """

    rv_type = _HalfNormalRV
    rv_op = _HalfNormalRV.rv_op
    change = _FoldedSinh

    def support_point(rv: Any, size: Any, sd: Any, knee: Any) -> Any:
        return sd

    def logp(value: Any, sd: Any, knee: Any) -> Any:
        return _normal_log_density(value, sd) + pt.where(value < 0, -np.inf, np.log(2))


def unfold(value: Any, sd: Any, knee: Any, library: Any) -> Any:
    """The sampler's coordinate for a `GuidedHalfNormal`, in NumPy or PyTensor."""
    return library.arcsinh(sd / knee * library.sinh(value / sd))


def _normal_log_density(deviation: Any, sd: Any) -> Any:
    return -0.5 * pt.sqr(deviation / sd) - pt.log(sd * np.sqrt(2 * np.pi))
