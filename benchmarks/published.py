"""Figures from Li and Ma's paper (100 replications)."""

SIZES = dict.fromkeys(("balanced-strong", "unbalanced-strong", "balanced-weak"), (300, 600, 1200))
SIZES |= dict.fromkeys(("l-iid", "nl-iid", "nl-sp"), (600, 1200))
CELLS = [(design, n) for design, sizes in SIZES.items() for n in sizes]

# Mean ISE, in the order of CELLS.
# fmt: off
ISE = {
    "proposed": (.886, .425, .276, .842, .734, .280, .235, .210, .201, .480, .263, .633, .344, .841, .558),
    "global network": (1.203, .775, .531, 2.021, 1.217, .776, .829, .473, .259, 1.205, .737, 1.469, 1.028, 1.708, 1.147),
    "GWR": (.905, .827, .767, 1.049, .911, .836, .276, .234, .212, .525, .382, .883, .731, 1.088, .897),
    "k-means + networks": (1.937, 1.585, 1.236, 2.273, 1.562, 1.244, .980, .586, .330, 2.084, 1.560, 2.504, 2.016, 3.063, 2.272),
    "oracle": (.490, .182, .084, .483, .196, .082, .666, .311, .137, .138, .060, .209, .107, .290, .198),
}

# Misclassification and ARI at n = 1200, in the order of SIZES.
PARTITION = {
    "proposed": ((.034, .870), (.036, .866), (.045, .827), (.027, .922), (.026, .923), (.049, .870)),
    "k-means + networks": ((.285, .290), (.351, .098), (.219, .415), (.385, .276), (.385, .277), (.384, .292)),
}

# Per cent choosing K = 2, 3, 4, 5 by cross-validation, and the chosen model's ISE.
CHOICE = {
    ("nl-iid", 600): (2, 71, 21, 6, .680), ("nl-iid", 1200): (0, 52, 35, 13, .369),
    ("nl-sp", 600): (5, 51, 30, 14, .863), ("nl-sp", 1200): (0, 29, 44, 27, .546),
}

# RMSE, MAE, R², MAE in dollars, MAPE and Moran's I, on the paper's own folds.
KING_COUNTY = {
    "proposed, K=3": (.248, .186, .756, 104_500, .190, .460),
    "global network": (.189, .139, .864, 78_100, .142, .233),
    "GWR": (.196, .144, .854, 81_900, .148, .270),
    "k-means + networks": (.237, .180, .786, 99_900, .184, .384),
}
# fmt: on
