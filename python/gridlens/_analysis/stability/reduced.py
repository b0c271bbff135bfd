"""The inverse of the reduced Q-V Jacobian, applied through the factors of the whole one."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import ArpackError

from gridlens._analysis.stability.equations import ControlModes, Equations, factorize
from gridlens._analysis.stability.probes import Probes
from gridlens._analysis.stability.spectrum import dominant
from gridlens._arrays import Complexes, Floats, Ints
from gridlens._errors import GridlensError

_BLOCK = 16  # right-hand sides solved together


class Reduced:
    """How the voltages at the probes `pq` rise with the Q put in there, with every P held.

    Balances of current and of power give the same derivative where they hold. A `shift` is added
    to every eigenvalue before inverting, so that one at zero does not drown the others.
    """

    def __init__(
        self,
        equations: Equations,
        probes: Probes,
        pq: Ints,
        point: Floats,
        holding: ControlModes,
        power: Complexes | None = None,
        shift: float = 0.0,
    ) -> None:
        across = (probes.incidence @ equations.variables(point))[pq]
        incidence = probes.incidence[pq].tocoo()

        def spread(by_probe: Complexes) -> sparse.csr_array:
            values = (incidence.data * by_probe[incidence.row]).view(float)
            columns = np.ravel(2 * incidence.col[:, None] + [0, 1])
            shape = len(pq), equations.size
            return sparse.csr_array((values, (np.repeat(incidence.row, 2), columns)), shape=shape)

        self._inject = spread(np.conj(1j / across))
        self._read = spread(across / np.abs(across) / probes.nominal[pq])
        self._shift = shift
        jacobian = equations.jacobian(point, holding, equations.size - 1, power)
        if shift:
            jacobian += shift * self._inject.T @ self._read
        try:
            self._factors = factorize(jacobian)
        except RuntimeError:
            raise GridlensError("the Jacobian is singular here, so it has no modes") from None

    def modes(self, count: int) -> tuple[Complexes, Floats]:
        """The smallest eigenvalues of the reduced Jacobian, and their factors by probe."""
        solve, read, inject = self._factors.solve, self._read, self._inject
        read_back, injected = read.T, inject.T
        try:
            values, factors = dominant(
                lambda q: read @ solve(injected @ q),
                lambda v: inject @ solve(read_back @ v, "T"),
                read.shape[0],
                count,
            )
        except ArpackError as error:
            raise GridlensError(f"the modes were not found: {error}") from None
        return 1 / values - self._shift, factors

    def diagonal(self, chosen: Ints) -> Floats:
        """Each chosen probe's rise for its own Q, at the cost of a solve."""
        found = np.empty(len(chosen))
        for first in range(0, len(chosen), _BLOCK):
            block = chosen[first : first + _BLOCK]
            response = self._factors.solve(self._inject[block].toarray().T)
            found[first : first + _BLOCK] = (self._read[block] @ response).diagonal()
        return found
