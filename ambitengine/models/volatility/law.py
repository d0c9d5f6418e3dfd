"""The law of integrals whose noise one random modulator scales."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ambitengine import budget
from ambitengine.arrays import Array
from ambitengine.bases import Support
from ambitengine.errors import NoFormula
from ambitengine.models.integral import monomials, tidied
from ambitengine.models.latent import Latent, LatentSum, sum_support
from ambitengine.models.sites import Sites
from ambitengine.models.target import Target
from ambitengine.models.volatility.conditioning import GROUP_SECONDS, MOST_CELLS, Conditioning, OnMesh
from ambitengine.models.volatility.leverage import DrivenVariance, LeveragedSampler
from ambitengine.models.volatility.mesh import Mesh, MeshMaker
from ambitengine.models.volatility.modulator import Modulator
from ambitengine.models.volatility.noise import ModulatedSampler, ModulatedScheme
from ambitengine.models.volatility.terms import LEBESGUE, Term, weights_at
from ambitengine.numerics.combinatorics import Order
from ambitengine.numerics.estimate import Estimate, total
from ambitengine.sampling.sampler import Sampler, cheapest

_ROUGHEST_FORMULA = 0.01
_NO_VARIATION = 1e-14
_TYPICAL_CELLS = 200
_GAP_SECONDS = 0.5


@dataclass(frozen=True)
class Modulated(Latent):
    terms: tuple[Term, ...]
    """A volatility-modulated integral, a drift, or the one and then the other."""
    modulator: Modulator
    correlation: float = 0.0

    @property
    def precision(self) -> float:
        return 1e-5

    @property
    def _unmodulated(self) -> LatentSum:
        return LatentSum(tuple(term.integral for term in self.terms))

    @property
    def _has_conditional_mean(self) -> bool:
        return any(term.integral.basis.cumulant(1) for term in self.terms)

    @cached_property
    def support(self) -> Support:
        supports = [
            replace(term.integral.support, span=None) if term.amplitude else term.integral.support
            for term in self.terms
        ]
        if not self.modulator.model.support.nonnegative:
            return Support()
        return sum_support(
            [
                replace(each, span=None) if term.integral.basis == LEBESGUE else each
                for term, each in zip(self.terms, supports, strict=True)
            ]
        )

    @cached_property
    def tail_index(self) -> float:
        own = self.modulator.model.tail_index
        carried = [own * (2 if term.amplitude else term.integral.basis.small_argument_order) for term in self.terms]
        return min(self._unmodulated.tail_index, *carried)

    @cached_property
    def stationary_axes(self) -> frozenset[int]:
        moving = {
            axis for own, axis in enumerate(self.modulator.axes) if own not in self.modulator.model.stationary_axes
        }
        return self._unmodulated.stationary_axes - moving

    @property
    def kinks(self) -> Array:
        return self._unmodulated.kinks

    def cumulants(self, groups: Array, orders: Sequence[Order]) -> Estimate:
        plain = self._unmodulated.cumulants(groups, orders)
        missing = np.isnan(plain.value)
        heavy = np.array([sum(order) >= self.tail_index for order in orders])
        if heavy.any():
            live = self._unmodulated.terms[0].cumulants(
                groups.reshape(-1, 1, groups.shape[2]), [(1 if self.terms[0].integral.basis == LEBESGUE else 2,)]
            )
            alive = (live.value[0] != 0).reshape(groups.shape[:2])
            missing |= heavy[:, None] & (alive | (np.array(orders) == 0)[:, None]).all(axis=2)
        wanted = [order for order, skipped in zip(orders, heavy | missing.all(axis=1), strict=True) if not skipped]
        if self.correlation and max(map(sum, wanted), default=0) > 2 - self._has_conditional_mean:
            raise NoFormula("leverage ties the noise to the volatility")
        found = {order: self._scaled(groups, order) for order in wanted if self._scales(order)}
        if left := [order for order in wanted if order not in found]:
            conditioned = self._each_group(groups, lambda conditioning: conditioning.cumulants(left))
            found |= {order: conditioned[row] for row, order in enumerate(left)}
        zero = Estimate.of(np.zeros(len(groups)))
        return Estimate.stack([found.get(order, zero) for order in orders]).replaced(missing, np.nan)

    def _scales(self, order: Order) -> bool:
        """Whether the cumulant needs only the mean of a power of V, and that mean is easy to have at all times."""
        in_time_alone = self.modulator.axes == (0,) and all(term.integral.earliest > -math.inf for term in self.terms)
        linear = sum(order) == 1 or (sum(order) <= 3 and not self._has_conditional_mean)
        return linear and (self.modulator.is_stationary or in_time_alone)

    def _scaled(self, groups: Array, order: Order) -> Estimate:
        parts = [Estimate.of(np.zeros(len(groups)))]
        for term in self.terms:
            integral, seed, power = term.integral, term.integral.basis.cumulant(sum(order)), term.power(sum(order))
            if not seed or integral.earliest >= groups[..., 0].max():
                continue
            if self.modulator.is_stationary:
                moment = self.modulator.mean(np.zeros((1, len(self.modulator.axes))), power)
                found, error = integral.cumulants(groups, [order])[0] * moment, 0.0
            else:
                curve, error = self.modulator.mean_curve(integral.earliest, float(groups[..., 0].max()), power)
                found = integral.integrate_against(groups, partial(monomials, np.array([order])), curve, 1e-8)[0] * seed
            parts.append(found * Estimate(np.ones(1), np.array([error + (1e-6 if power % 1 else 1e-10)])))
        return total(parts)

    def _each_group(self, groups: Array, find: Callable[[Conditioning], Estimate]) -> Estimate:
        budget.require(
            "the moments under this volatility",
            seconds=len(groups) * GROUP_SECONDS * 30 ** (len(self.modulator.axes) - 1),
        )
        found = Estimate.join([find(Conditioning(self.terms, self.modulator, points))[:, None] for points in groups])
        if (
            len(self.modulator.axes) > 1
            and (found.error > _ROUGHEST_FORMULA * np.abs(found.value).max(axis=1, keepdims=True)).any()
        ):
            raise NoFormula("the double integral over this volatility field converges too slowly")
        return found

    def log_laplace(self, groups: Array, z: Array) -> Estimate:
        if self.correlation:
            raise NoFormula("leverage ties the noise to the volatility")
        basis = self.terms[0].integral.basis
        if not self.terms[0].amplitude or (basis.gaussian_moments and not basis.cumulant(1)):
            return self._each_group(groups, lambda conditioning: conditioning.log_laplace(z))
        if not np.iscomplexobj(z):
            # An unbounded σ makes any jump in the direction of z·f infinitely large in expectation.
            signs = (
                self.terms[0]
                .integral.integrate(groups, lambda f: np.concatenate([(z @ f).clip(0), (-z @ f).clip(0)]) ** 2, 1e-2)
                .value
                > 0
            )
            rises, falls = np.split(signs, 2)
            explodes = (rises & basis.has_upward_jumps) | (falls & basis.has_downward_jumps)
            if (explodes | ~(rises | falls)).all() and len(self.terms) == 1:
                return Estimate.of(np.zeros(explodes.shape)).replaced(explodes, np.inf)
        raise NoFormula(
            "an amplitude volatility has a Laplace transform in closed form only on a centred Gaussian basis"
        )

    def sampler(self, sites: Sites, target: Target) -> Sampler:
        first = self.terms[0].integral
        return tidied(
            first.on_live_sites(sites, partial(self._live_sampler, target=target)),
            self.support,
            first.basis,
            sites.size,
        )

    def _live_sampler(self, sites: Sites, target: Target) -> Sampler:
        # The scheme, the mesh and the modulator's own scheme share the tolerance where all three reach the covariance.
        shared = self._has_conditional_mean or not self.modulator.is_stationary
        tolerance = target.tolerance / (3 if shared else 1)
        maker = MeshMaker(
            self.modulator, weights_at(self.terms, sites.at(np.array([sites.size - 1]))[0]), sites, tolerance
        )
        maker.least_variogram = 9 * math.sqrt(tolerance) if self.correlation else 0
        maker.far_share = 1e-6 if self.correlation else maker.far_share
        mesh = maker.make()
        gap = self._mesh_gap(sites, mesh) if shared else 0.0
        for _ in range(3):
            if gap <= tolerance or mesh.error > maker.tolerance * len(mesh.axes):
                break
            maker.tolerance *= max(0.1, 0.5 * tolerance / gap)
            mesh = maker.make()
            gap = self._mesh_gap(sites, mesh)
        sampler = self._assemble(sites, replace(target, tolerance=tolerance), mesh)
        sampler.error = (
            max(scheme.scheme.error for scheme in sampler.schemes) + gap + self._inherited_error(sampler.modulator)
        )
        constant = mesh.error <= _NO_VARIATION and not self.correlation
        sampler.exact = constant and sampler.modulator.exact and all(scheme.scheme.exact for scheme in sampler.schemes)
        if self.correlation:
            share = 3 * mesh.error / maker.least_variogram
            sampler.notes += (
                f"Leverage acts between time steps only, so the skew that it causes is up to {share:.1%} low.",
            )
        if mesh.error > 1.5 * target.tolerance:
            sampler.notes += (
                f"The volatility needs a finer grid than it can have: fourth moments may be off by {mesh.error:.1g}.",
            )
        return sampler

    def _assemble(self, sites: Sites, target: Target, mesh: Mesh) -> ModulatedSampler:
        resolution = mesh.resolution(len(sites.coordinates))
        schemes = []
        for term in self.terms:
            own = (
                target
                if term.integral.basis != LEBESGUE or isinstance(target.method, str)
                else Target(target.tolerance)
            )
            schemes.append(
                ModulatedScheme(
                    term, cheapest(term.integral.scheme_options(sites, own, resolution), target.tolerance), mesh
                )
            )
        with self.modulator.blamed():
            if not self.correlation:
                return ModulatedSampler(schemes, self.modulator.model.sampler(mesh.centres, Target(target.tolerance)))
            assert self.modulator.linked is not None
            return LeveragedSampler(
                schemes, DrivenVariance(self.modulator.linked, mesh, target.tolerance), self.correlation
            )

    def _inherited_error(self, modulator: Sampler) -> float:
        """The modulator's own error reaches the covariance through a conditional mean, or through a link."""
        linked = self.modulator.linked
        reaches = self._has_conditional_mean or not linked or linked.link != "identity"
        return modulator.error if reaches and not math.isnan(modulator.error) else 0.0

    def _mesh_gap(self, sites: Sites, mesh: Mesh) -> float:
        """What the mesh does to the variance at the first and last sites, over the larger of the two.

        Where that has no formula or a slow one, the estimate that chose the mesh stands in for it.
        """
        if self.modulator.matrix_seconds(_TYPICAL_CELLS) > _GAP_SECONDS and self._has_conditional_mean:
            return mesh.error
        points = sites.at(np.unique([0, sites.size - 1]))
        independent = replace(self, correlation=0.0)
        try:
            wanted = (
                independent.cumulants(points[:, None], [(2,)]).value[0] if len(mesh.axes) == 1 else np.array([np.nan])
            )
            gaps = []
            for point, variance in zip(points, wanted, strict=False):
                near = (
                    _near(mesh, OnMesh(self.terms, self.modulator, point[None], mesh))
                    if np.isfinite(variance)
                    else None
                )
                if near is None:
                    return mesh.error
                gaps.append(abs(OnMesh(self.terms, self.modulator, point[None], near).cumulant((2,)) - variance))
        except NoFormula:
            return mesh.error
        return max(gaps) / float(wanted.max()) if wanted.max() > 0 else 0.0


def _near(mesh: Mesh, site: OnMesh) -> Mesh | None:
    """The part of a mesh in one axis that carries a site's weight, if it is small enough to sum over in pairs."""
    weights = np.sum([site.binned(term, site.points, np.square)[0] for term in site.terms], axis=0)
    used = np.flatnonzero(weights > 1e-14 * weights.sum())
    most = MOST_CELLS if site.modulator.is_stationary else MOST_CELLS // 10
    if not len(used):
        return replace(mesh, edges=(mesh.edges[0][:2],))
    return replace(mesh, edges=(mesh.edges[0][used[0] : used[-1] + 2],)) if used[-1] - used[0] < most else None
