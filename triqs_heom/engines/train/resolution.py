"""How finely a train is solved, and what that costs."""

from dataclasses import dataclass, replace

from ...numerics.arrays import COMPLEX_BYTES
from ..protocol import Forecast
from .kernels import BYTES
from .sweeps import MOST_VECTORS, Truncation

FINEST = 9
_ROUTINE = 1500  # seconds that a train may take without an explicit limit
_GROWTH = 1.25  # of the sizes, from one level to the next
_LENGTHENING = 0.2  # each level adds this share of the coarsest one's times


@dataclass(frozen=True)
class Resolution:
    """All parts are refined together, so that the change in the answer shows the error of each.

    Times are in units of the problem's own: steps in `System.fast`, the ramp in `System.slow`, and the
    duration in `System.lasting`.
    """

    level: int
    channels: int  # the bond dimension of the local Hamiltonian's MPO
    exchanges: bool  # whether flavours hand each other particles
    is_short: bool  # whether there are so few flavours that the cutoff, not `bond`, limits the bonds
    coherence_time: float  # in which the screening cloud forms
    patience: float = 1.0  # by which the relaxation is prolonged for slow populations
    caution: float = 1.0  # by which the step is shortened after a train has grown

    @property
    def states(self) -> int:
        """How many neutral states a reduced flavour keeps. These hold its screening cloud."""
        return round((40 if self.is_short else 42) * _GROWTH**self.level)

    @property
    def by_charge(self) -> list[int]:
        """The same by the size of the charge. Charged states matter less, and a long train saves on them."""
        return [round(self.states * share) for share in ((1, 1, 0.5) if self.is_short else (1, 0.6, 0.17))]

    @property
    def labels(self) -> int:
        """How many neutral labels the hierarchy of a flavour has before it is reduced."""
        return round((52 if self.is_short else 38) * _GROWTH**self.level)

    @property
    def bond(self) -> int:
        """The bond dimension. In a long train it doubles every second level, from two for each channel."""
        return round(64 * _GROWTH**self.level if self.is_short else 2 * self.channels * 2 ** (self.level / 2))

    @property
    def step(self) -> float:
        return 0.96 ** (self.level - 1) / self.caution

    @property
    def ramp(self) -> float:
        """The time in which the generator is switched on."""
        return 0.18 * (1 + _LENGTHENING * self.level) * self.patience**0.5

    @property
    def relaxation(self) -> float:
        """The wait for the stationary state after the ramp, in coherence times."""
        return 2.7 * (1 + _LENGTHENING * self.level) * self.patience

    @property
    def duration(self) -> float:
        """The length of a time series."""
        return 0.38 * (1 + _LENGTHENING * self.level)

    @property
    def noise(self) -> float:
        """About what the truncation leaves in one value of a time series."""
        return 5e-4 / 1.8**self.level

    @property
    def cutoff(self) -> float:
        """The least singular value that a bond keeps."""
        return 1.3e-3 / 1.5**self.level if self.is_short else 1e-3 / 2.2**self.level

    def truncation(self, side_weight: float, ease: float = 0.0) -> Truncation:
        """Where errors count little, it is that of a train which is coarser by `ease` levels."""
        eased = replace(self, level=max(self.level - ease, min(self.level, -1)))  # type: ignore[arg-type]
        return Truncation(eased.bond, eased.cutoff, side_weight, eased.noise / 2)

    def forecast(self, n_flavours: int, n_distinct: int, sweeps: float) -> Forecast:
        blocks = 0.25 if self.exchanges else 1.0  # the share of a core that its charges allow
        usual = 45 * 1.13**self.level if self.exchanges else 24 * 1.05**self.level  # what the cutoff leaves
        bond = usual if self.is_short else self.bond
        states = self.by_charge[1]
        core = blocks * states * bond**2
        end = min(core, states**2 * bond)  # a core next to an end has one small bond
        work = (max(n_flavours - 4, 0) * core + min(n_flavours - 2, 2) * end) * bond
        sweep = 3e-4 * n_flavours * (self.channels / 2 + 1) + 5e-10 * self.channels * work * blocks**0.5
        reduction = n_distinct * (2 if self.exchanges else 1) * 1e-6 * self.labels**3
        # The Krylov vectors and the cores with their copies, the reduction, and the density matrix.
        memory = BYTES * blocks * self.states * self.bond**2 * 3 * (MOST_VECTORS + n_flavours)
        memory += 1e4 * self.labels**2 + 4 * COMPLEX_BYTES * 4.0**n_flavours
        size = f"a train of {self.states} states and bonds of {self.bond}"
        seconds = sweeps * sweep + reduction
        remedy = "Use fewer orbitals, a higher temperature or a looser accuracy."
        return Forecast(size, seconds, memory + 2e7, remedy, is_routine=seconds < _ROUTINE)
