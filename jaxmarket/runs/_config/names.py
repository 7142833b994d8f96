"""The built-in names that a config can give."""

WITH_STEP_SIZE = ("additive", "multiplicative", "extragradient")
SOLVERS = (
    *("auto", "newton", "interior-point", "tatonnement", "smoothed"),
    *("ellipsoid", "proportional-response", "price-updates"),
    *WITH_STEP_SIZE,
)
OF_WELFARE = ("nash", "utilitarian", "egalitarian")
OF_ACCOUNTS = ("tax_revenue", "equivalent_variation", "welfare_change")
METRICS = (
    *OF_WELFARE,
    *(f"{name}_welfare" for name in OF_WELFARE),
    *("revenue", "envy", "proportional_share", *OF_ACCOUNTS),
)
OF_THE_SUMMARY = (
    *("run", "case", "seed", "seeds", "traders", "goods", "status", "converged", "steps", "residual", "message"),
    *("excess_demand", "overspending", "regret", "unsold", "infeasibility", "oracle_factor", "profit"),
    *("objective", "gradient", "elasticity", "gain", "prices", "utilities", "design_converged", "failed_draws"),
    "failed_share",
    *(name for name in METRICS if name not in ("envy", "proportional_share")),
)
"""What a metric of the user's cannot be called, since it would hide a column or change what an objective means."""
