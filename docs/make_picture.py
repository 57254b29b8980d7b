"""Draw the README's picture: ``python docs/make_picture.py kc_house_data.csv``."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import geospclust as gsc

sales = gsc.read_table(sys.argv[1])
sales["log price"] = np.log(sales["price"])
features = ["sqft_living", "sqft_lot", "grade", "condition", "yr_built", "view", "waterfront"]
model = sales.spclust.fit("log price", features, n_regions=3, random_state=0)

figure, (left, right) = plt.subplots(
    1, 2, figsize=(11, 4.2), width_ratios=(3, 2), layout="constrained"
)
model.plot(ax=left).set_title(f"King County: three zones for {len(sales):,} house sales")
left.get_legend().remove()
model.plot("curves", feature="sqft_living", ax=right)
prices = np.array([200, 400, 800, 1600])
right.set_yticks(np.log(1000 * prices), [rf"\${price:,}k" for price in prices])
right.set(title="Price of a typical house", xlabel="Living area, square feet", ylabel="")
figure.savefig(Path(__file__).with_name("king_county.png"), dpi=110)
