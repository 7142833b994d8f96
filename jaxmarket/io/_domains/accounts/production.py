"""What each sector uses and makes, from the payments between accounts."""

import numpy as np
import pandas as pd

from .roles import AccountRoles


def production(paid: pd.DataFrame, roles: AccountRoles) -> tuple[pd.DataFrame, pd.DataFrame, pd.Series]:
    """The inputs and the outputs, as sectors x goods, and each sector's net taxes.

    A negative input of a good is a by-product, and a negative payment to a factor is a subsidy.
    """
    sectors, factors, taxes = roles.sectors, roles.factors, roles.taxes
    goods = [*sectors, *factors]
    spent = paid.loc[goods, sectors].T
    inputs = spent.clip(lower=0)
    by_products, losses = (inputs - spent)[sectors], (inputs - spent)[factors]
    levies = paid.loc[taxes, sectors].sum(axis=0) - losses.sum(axis=1)
    sales = inputs.sum(axis=1) + levies
    outputs = (by_products + np.diag(sales - by_products.sum(axis=1))).reindex(columns=goods, fill_value=0.0)
    return inputs, outputs, levies
