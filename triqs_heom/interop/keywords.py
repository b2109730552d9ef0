"""Every keyword of `solve`: our own, and those of TRIQS's other solvers.

A keyword is honoured, or has no effect because it steers a Monte Carlo run, or is refused.
"""

import math
from collections.abc import Mapping
from copy import copy
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, Field

from ..bath import EXPANSIONS
from ..engines.hierarchy.closures import CLOSURES
from . import checks
from .checks import Count, Dict, Flag, List, NotNegative, Positive, PositiveCount, suggestion, validated

NOT_STORED = "not stored"  # the value of a keyword that an old archive lacks
NO_LIMIT = -1


def _time_limit(seconds: float) -> float:
    """TRIQS spells no limit as −1 or 0."""
    if not (seconds >= 0 or seconds == NO_LIMIT):
        raise ValueError("positive, or -1 for no limit")
    return seconds if 0 < seconds < math.inf else NO_LIMIT


def _operator_pair(value: Any) -> tuple[Any, ...]:
    if not checks.is_pair(value):
        raise TypeError(f"measure_O_tau must be a pair of operators, not {value!r}.")
    return tuple(value)


def _each(kind: Any, names: str) -> dict[str, Any]:
    return dict.fromkeys(names.split(), kind)


# Requests for results that every solve offers anyway.
_GREEN_REQUESTS = (
    "measure_G_tau measure_G_l measure_g_tau measure_g_l measure_F_tau calc_gtau calc_gw calc_gl"
)

# The type and the default of each.
HONOURED: dict[str, tuple[Any, Any]] = {
    "h_loc0": (Any, None),  # checked against the blocks later
    "accuracy": (Positive, 5e-3),
    **_each((Positive, None), "spectral_accuracy max_memory"),
    **_each((PositiveCount, None), "tier n_poles n_pade"),
    **_each((str, None), "closure expansion"),
    "engine": (str, "auto"),
    "leads": (Dict, None),
    "max_time": (Annotated[float, Field(allow_inf_nan=True), AfterValidator(_time_limit)] | None, NO_LIMIT),
    "verbosity": (Count | bool, 1),
    "loc_n_min": (Count, 0),
    "loc_n_max": (Count, 2**31 - 1),
    "imag_threshold": (NotNegative, 1e-13),
    "off_diag_threshold": (NotNegative, 0.0),
    "partition_method": (str, "autopartition"),
    **_each((List, []), "quantum_numbers exclude phonons"),
    **_each((Count, 0), "n_tau_G n_tau_chi2 n_tau_bosonic"),
    "measure_O_tau": (Annotated[Any, AfterValidator(_operator_pair)], None),
    **_each((Flag, False), "distribute measure_nn_tau measure_Sperp_tau"),
    **_each((Flag, False), _GREEN_REQUESTS),
    **_each((Flag, False), "measure_density_matrix measure_densities measure_average_sign calc_dm"),
    **_each((Flag, False), "measure_nn_static measure_state_hist"),
    **_each((Flag, True), "spectra perform_post_proc"),
}

# The type of each. Their default is None.
_Cycles = Annotated[float, Field(ge=-1)]  # −1 leaves the number to the Monte Carlo run
WITHOUT_EFFECT: dict[str, Any] = {
    # The Monte Carlo run
    **_each(_Cycles, "n_cycles length_cycle max_length_cycle n_warmup_cycles max_warmup_cycles"),
    **_each(Flag, "continue_after_ncycles_done move_shift move_double"),
    **_each(Flag, "use_trace_estimator use_norm_as_weight"),
    **_each(float, "target_auto_corr_time random_seed det_singular_threshold"),
    **_each(NotNegative, "move_global_prob det_precision_warning det_precision_error"),
    **_each(Count, "measure_O_tau_min_ins det_init_size det_n_operations_before_check"),
    **_each(Dict, "move_global proposal_prob"),
    "random_name": str,
    "initial_configuration": Annotated[Any, AfterValidator(lambda _: None)],  # no archive could hold it
    # Its monitoring
    **_each(Flag, "measure_pert_order performance_analysis visualize_config"),
    "histogram_max_order": Count,
    # The removal of its noise
    "perform_tail_fit": Flag,
    **_each(NotNegative, "fit_min_n fit_max_n fit_min_w fit_max_w"),
    "fit_max_moment": Count,
    "fit_known_moments": Dict | List | np.ndarray,
    # Settings of measurements that are refused
    "measure_G2_block_order": Annotated[str, AfterValidator(lambda x: x.removeprefix("block_order::"))],
    "measure_G2_blocks": List | Dict | np.ndarray,
    **_each(Count, "measure_G2_n_tau measure_G2_n_bosonic measure_G2_n_fermionic measure_G2_n_l"),
    **_each(Count, "measure_G2_iwll_nfft_buf_size n_w_b_vertex n_w_f_vertex"),
    "nfft_buf_sizes": Dict,
    **_each(float, "dlr_omega_max dlr_epsilon"),
}
# Each version of those solvers adds keywords to these families, and all of them have no effect.
_FAMILIES = ("move_", "det_", "dlr_", "worm_", "length_cycle_")

_CHOICES: dict[str, Any] = {
    "closure": CLOSURES,
    "expansion": EXPANSIONS,
    "partition_method": ("autopartition", "quantum_numbers", "none"),
    "measure_G2_block_order": ("AABB", "ABBA"),
}

G2_KINDS = ("tau", "iw", "iw_nfft", "iw_pp", "iw_pp_nfft", "iw_ph", "iw_ph_nfft", "iwll_pp", "iwll_ph")
_NO_VERTEX = "this solver does not compute three- and four-point functions"
_BY_CORRELATION = "the method `correlation` gives this function on any mesh, after the solve"
_BY_D0 = "give a retarded interaction between densities as D0_tau, D0_iw or D0_w"

# The reason for each refusal. These may be passed as False or None, as may any unknown measure_….
REFUSED = {
    **{f"measure_G2_{kind}": _NO_VERTEX for kind in G2_KINDS},
    **_each(_NO_VERTEX, "measure_g2w measure_g3w"),
    **_each(_BY_CORRELATION, "measure_nn_nu_dlr measure_Sperp_asym_tau"),
    **_each(_BY_D0, "add_dyn_int"),
    **_each("the phonons are not measured", "measure_dyn_corr"),
}


class Parameters(dict[str, Any]):
    """A dict whose entries can also be read as attributes."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"There is no parameter {name!r}.{suggestion(name, self)}")
        return self[name]


def with_defaults(given: Mapping[str, Any]) -> Parameters:
    defaults = {name: copy(default) for name, (_, default) in HONOURED.items()}
    defaults["measure_G_tau"] = given.get("spectra", True)
    return Parameters({**defaults, **dict.fromkeys(WITHOUT_EFFECT), **dict.fromkeys(REFUSED, False), **given})


def _accepted(name: str, value: Any) -> Any:
    """The validated value of one keyword, or None if its default is to apply."""
    if isinstance(value, str) and value == NOT_STORED:
        raise ValueError(f"The archive of format 1 that this solver came from lacks {name}. Pass it anew.")
    if name in REFUSED:
        if value is not None and validated(name, value, Flag):
            raise ValueError(f"{name} is not supported: {REFUSED[name]}. Leave it out.")
        return None
    if name in HONOURED or name in WITHOUT_EFFECT or name.startswith(_FAMILIES):
        kind, default = HONOURED.get(name) or (WITHOUT_EFFECT.get(name, Any), None)
        return None if value is None and default is None else validated(name, value, kind)
    if name.startswith("measure_") and not value:
        return None
    hint = suggestion(name, ["h_int", *HONOURED, *WITHOUT_EFFECT, *REFUSED])
    raise TypeError(f"solve has no keyword {name!r}.{hint}")


def checked(given: Mapping[str, Any]) -> Parameters:
    """The value of every keyword, once it is clear that those that were `given` are valid and agree."""
    accepted = {name: x for name, value in given.items() if (x := _accepted(name, value)) is not None}
    for name in accepted.keys() & _CHOICES:
        checks.one_of(name, accepted[name], _CHOICES[name])
    p = with_defaults(accepted)
    if p.accuracy >= 1:
        raise ValueError(f"accuracy = {p.accuracy} is a relative error: give a number between 0 and 1.")
    if p.tier and p.closure and not CLOSURES[p.closure].is_literal:
        raise ValueError(
            f'closure="{p.closure}" chooses its own depth: leave out tier, or use closure="cut".'
        )
    if p.n_poles and p.n_pade:
        raise ValueError("n_poles asks for a fit and n_pade for the Padé expansion: give only one of them.")
    if p.loc_n_min > p.loc_n_max:
        raise ValueError(f"loc_n_min = {p.loc_n_min} exceeds loc_n_max = {p.loc_n_max}.")
    if p.partition_method == "quantum_numbers" and not p.quantum_numbers:
        raise ValueError("partition_method='quantum_numbers' needs a list of operators in quantum_numbers.")
    for name in ("n_tau_G", "n_tau_chi2", "n_tau_bosonic"):
        if p[name] == 1:
            raise ValueError(f"{name} must be at least 2, or 0 for the solver's own grid.")
    for name in _GREEN_REQUESTS.split():
        if p[name] and not p.spectra:
            raise ValueError(f"{name} asks for a Green's function, which spectra=False rules out. Drop one.")
    return p
