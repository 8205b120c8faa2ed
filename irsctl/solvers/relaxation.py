"""Algorithms 1 and 2: continuous phases for given powers, by SROCR on cvxpy and SCS.

That is successive convex approximation of the rates, with sequential rank-one constraint relaxation
of (P1.1.4) and (P2.1.3). U stands for [1, u] [1, u]^H, so a row z = (h, c_0, ...) has the gain
z^T U conj(z), linear in U.
"""

import signal
from collections.abc import Mapping
from enum import Enum, auto
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from irsctl.model.channel import Complex, Real
from irsctl.model.rates import Order, interference_w, noma_rates, oma_rates

USERS = 2  # as in the paper's algorithms
SCS_SETTINGS = {"eps_abs": 1e-4, "eps_rel": 1e-4, "max_iters": 20_000, "linear_solver": "qdldl"}
_STRICTER = {"eps_rel": 1e-6}
_SCS_SOLVED, _SCS_INFEASIBLE, _SCS_INTERRUPTED = 1, -2, -5
_LARGEST_VIOLATION = 0.01


class Verdict(Enum):
    SOLVED = auto()
    INFEASIBLE = auto()
    UNUSABLE = auto()  # failed or inaccurate


def linear_form(gram: Complex) -> Real:
    """Return, for z z^H of shape (..., n, n), the coefficients of z's gain in `flatten(U)`."""
    entries = gram.reshape(*gram.shape[:-2], -1)
    return np.concatenate((entries.real, -entries.imag), axis=-1)


def flatten(matrix: Complex) -> Real:
    return np.concatenate((matrix.real.ravel(), matrix.imag.ravel()))


class Relaxation:
    """Built once for a size, and solved again and again with new parameters:

    minimise    slack_cost . X + linear_cost . U
    subject to  X >= 1 / (gain_forms U),  order_form . U >= 0,
                e^H U e >= kappa tr(U),  diag(U) = 1,  U >= 0
    """

    def __init__(self, size: int) -> None:
        width = 2 * size * size
        self._matrix = matrix = cp.Variable((size, size), hermitian=True)
        flat = cp.hstack([cp.vec(part(matrix), order="C") for part in (cp.real, cp.imag)])
        slack = cp.Variable(USERS)
        self._gain_forms, self._slack_cost = cp.Parameter((USERS, width)), cp.Parameter(USERS)
        self._linear_cost, self._limit_forms = cp.Parameter(width), cp.Parameter((2, width))
        self._problem = cp.Problem(
            cp.Minimize(self._slack_cost @ slack + self._linear_cost @ flat),
            [
                slack >= cp.inv_pos(self._gain_forms @ flat),
                self._limit_forms @ flat >= 0,
                cp.real(cp.diag(matrix)) == 1,
                matrix >> 0,
            ],
        )
        for parameter in self._problem.parameters():
            parameter.value = np.zeros(parameter.shape)
        self._problem.get_problem_data(cp.SCS, enforce_dpp=True, solver_opts={})
        self.mean_diagonal = flatten(np.eye(size, dtype=np.complex128)) / size
        """The form that is 1 for every U."""

    def solve(
        self,
        gain_forms: Real,
        slack_cost: Real,
        linear_cost: Real,
        order_form: Real,
        direction: Complex,
        kappa: float,
        *,
        warm: bool,
    ) -> tuple[Verdict, Complex]:
        """Return the verdict, and U if that is SOLVED. `direction` is the unit vector e."""
        along = linear_form(np.outer(direction.conj(), direction)) / len(direction)
        rank_form = along - kappa * self.mean_diagonal
        limit_forms = np.array([order_form, rank_form if kappa else self.mean_diagonal])
        self._gain_forms.value, self._slack_cost.value = gain_forms, slack_cost
        self._linear_cost.value, self._limit_forms.value = linear_cost, limit_forms
        # SCS's tolerance is relative to the largest term, which a start in a deep fade makes large.
        for settings in SCS_SETTINGS, SCS_SETTINGS | _STRICTER:
            if (status := self._run_scs(warm, settings)) != _SCS_SOLVED:
                break
            matrix = np.asarray(self._matrix.value, np.complex128)
            if _is_feasible(matrix, limit_forms):
                return Verdict.SOLVED, matrix
        nothing = np.empty((0, 0), np.complex128)
        return Verdict.INFEASIBLE if status == _SCS_INFEASIBLE else Verdict.UNUSABLE, nothing

    def _run_scs(self, warm: bool, settings: Mapping[str, object]) -> int | None:
        # In steps, because `Problem.solve` hides SCS's own status.
        problem = self._problem
        data, chain, inverse = problem.get_problem_data(cp.SCS, enforce_dpp=True, solver_opts={})
        try:
            result = chain.solve_via_data(problem, data, warm, False, dict(settings))
        except (cp.SolverError, ValueError):
            return None
        status: int = result["info"]["status_val"]
        if status == _SCS_INTERRUPTED:  # SCS keeps Ctrl-C to itself while it runs
            signal.raise_signal(signal.SIGINT)
        elif status == _SCS_SOLVED:
            problem.unpack_results(result, chain, inverse)
        return status


def _is_feasible(matrix: Complex, limit_forms: Real) -> bool:
    """Check an answer ourselves: a solver can call a badly scaled problem solved when it is not."""
    return bool(
        np.isfinite(matrix).all()
        and np.abs(matrix.diagonal() - 1).max() <= _LARGEST_VIOLATION
        and np.linalg.eigvalsh(matrix)[0] >= -_LARGEST_VIOLATION * len(matrix)
        and (limit_forms @ flatten(matrix)).min() >= -_LARGEST_VIOLATION * len(matrix)
    )


_RANK_ONE = 0.99  # the paper's epsilon_1
_SETTLED = 1e-3  # epsilon_2, relative
_FIRST_STEP, _SMALLEST_STEP = 0.1, 1e-3
_MAX_ITERATIONS = 30
# The bounds hold around any local point, and one in a deep fade would scale the problem badly.
_LEAST_LOCAL_GAIN = 1e-2


class Service(NamedTuple):
    """How the users are served while the phases are adjusted. Arrays have shape (2,)."""

    weight: Real
    power_w: Real
    share: Real
    canceller: int | None  # None under OMA

    def rates(self, gains: Real) -> Real:
        if self.canceller is None:
            return oma_rates(gains, self.power_w, self.share)
        return noma_rates(gains, self.power_w, self._order)

    @property
    def interference_w(self) -> Real:
        if self.canceller is None:
            return np.zeros(USERS)
        return interference_w(self.power_w, self._order)

    @property
    def _order(self) -> Order:
        return np.array([self.canceller == 0, self.canceller == 1], np.int8)


class Srocr:
    """Adjusts the phases of a surface of `elements`.

    Attributes:
        discarded: how many convex solves failed or were inaccurate. None of them is used.
    """

    def __init__(self, elements: int) -> None:
        self.discarded = 0
        self._relaxation = Relaxation(1 + elements)

    def adjust(self, csi: Complex, scale: Real, service: Service, start: Complex) -> Complex | None:
        """Return u, shape (N,), on the unit circle; None if the relaxation has no usable answer.

        Args:
            csi: a block, shape (B, 2, 1 + N); user k's gain per watt is scale |e_k|^2.
            scale: shape (B, 2).
            start: the first local point, shape (N,).
        """
        bound = _RateBound(self._relaxation, csi, scale, service)
        direction = np.concatenate(([1], start)) / np.sqrt(csi.shape[2])
        matrix = csi.shape[2] * np.outer(direction, direction.conj())
        verdict, matrix = self._solve(bound, matrix, direction, 0.0)
        if verdict is not Verdict.SOLVED:
            # Only a decoding order can make this one infeasible.
            self.discarded += verdict is Verdict.INFEASIBLE and not bound.has_order
            return None

        step, previous, value = _FIRST_STEP, -np.inf, bound.weighted_rate(matrix)
        for _ in range(_MAX_ITERATIONS):
            ratio, direction = _leading(matrix)
            settled = bound.is_exact or abs(value - previous) <= _SETTLED * value
            if ratio >= _RANK_ONE and settled:
                break
            # With a unit diagonal, e^H U e / tr(U) cannot pass this, so SCS need not be asked.
            highest = np.abs(direction).sum() ** 2 / len(matrix)
            verdict, kappa = Verdict.INFEASIBLE, min(1.0, ratio + step)
            if ratio >= _RANK_ONE:  # only the approximation still moves; kappa = 1 would pin U
                kappa = _RANK_ONE
            if kappa < highest:
                verdict, solution = self._solve(bound, matrix, direction, kappa)
            if verdict is Verdict.SOLVED:
                matrix, previous, value = solution, value, bound.weighted_rate(solution)
            elif (step := step / 2) < _SMALLEST_STEP or ratio >= _RANK_ONE:
                break
        phase = np.angle(_leading(matrix)[1])
        return np.asarray(np.exp(1j * (phase[1:] - phase[0])))

    def _solve(
        self, bound: "_RateBound", local: Complex, direction: Complex, kappa: float
    ) -> tuple[Verdict, Complex]:
        verdict, matrix = bound.maximise(local, direction, kappa)
        self.discarded += verdict is Verdict.UNUSABLE
        return verdict, matrix


def _leading(matrix: Complex) -> tuple[float, Complex]:
    """Return the largest eigenvalue over the trace, and its eigenvector."""
    values, vectors = np.linalg.eigh(matrix)
    return float(values[-1] / values.sum()), vectors[:, -1]


class _RateBound:
    """The paper's lower bound R^low on the weighted rate, with X and Y relative to a local point.

    A user's gain is its mean over the block. It is rescaled to 1 for random phases, so that SCS
    sees the same numbers at any SNR.
    """

    def __init__(self, relaxation: Relaxation, csi: Complex, scale: Real, service: Service) -> None:
        self._relaxation, self._service = relaxation, service
        gram = np.einsum("bk,bki,bkj->kij", scale / len(csi), csi, csi.conj())
        self._scale: Real = np.trace(gram, axis1=1, axis2=2).real
        self._forms = linear_form(gram / np.maximum(self._scale, 1e-300)[:, None, None])
        self.is_exact = (self._scale * service.power_w).min() == 0
        """One rate rises with one gain, wherever the local point is."""
        self.has_order = service.canceller is not None and service.power_w.min() > 0
        self._order_form = relaxation.mean_diagonal
        if self.has_order and self._scale.max() > 0:
            sign = np.where(np.arange(USERS) == service.canceller, 1, -1)
            self._order_form = self._scale / self._scale.sum() * sign @ self._forms

    def weighted_rate(self, matrix: Complex) -> float:
        gains = self._scale * np.maximum(self._relative_gains(matrix), 0)
        return float((self._service.rates(gains) * self._service.weight).sum())

    def maximise(self, local: Complex, direction: Complex, kappa: float) -> tuple[Verdict, Complex]:
        service, relaxation = self._service, self._relaxation
        relative = np.maximum(self._relative_gains(local), _LEAST_LOCAL_GAIN)
        signal = self._scale * relative * service.power_w
        interference = self._scale * relative * service.interference_w
        # The rate falls with the same slope in X / X(l) and in Y / Y(l).
        noise = service.share * (1 + interference)
        slope = service.weight * service.share * signal / np.maximum(noise + signal, 1e-300)
        slope /= max(slope.sum(), 1e-300)
        forms = self._forms / relative[:, None]
        linear_cost = (slope * interference / (1 + interference)) @ forms
        forms[slope == 0] = relaxation.mean_diagonal
        return relaxation.solve(
            forms, slope, linear_cost, self._order_form, direction, kappa, warm=kappa > 0
        )

    def _relative_gains(self, matrix: Complex) -> Real:
        return np.asarray(self._forms @ flatten(matrix))
