"""The sun-path diagram, for a known shade map and simulated clear days."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from synthetic_logs import SYNTHETIC_RIG, build_log

import collectorlab as lab
from collectorlab.schemas.collector import Rows
from collectorlab.schemas.fit import ShadeMap


def make_june_log(latitude):
    site = {"latitude": latitude, "longitude": 0, "horizon": {0: 3, 90: 15, 270: 5}}
    mount = {"azimuth": 180 if latitude >= 0 else 0, "rows": Rows(count=4, pitch=3, length=2)}
    rig = SYNTHETIC_RIG.model_copy(
        update={
            "site": SYNTHETIC_RIG.site.model_copy(update=site),
            "collector": SYNTHETIC_RIG.collector.model_copy(update=mount),
        }
    )
    index = pd.date_range("2021-06-21 09:00", "2021-06-21 15:00", freq="min", tz="UTC")
    columns = {"poa_direct": 500, "poa_diffuse": 100, "mass_flow": 0.05, "temp_in": 40}
    table = pd.DataFrame(columns | {"temp_out": 45, "temp_air": 20}, index, dtype=float)
    return build_log(table, rig)


def make_fit(shade):
    return lab.Fit(model="dynamic", rows=1, rmse=0, parameters={}, shade=shade)


# At noon on 21 June the sun stands 23.44° north of the equator.
@pytest.mark.parametrize(
    ("latitude", "azimuth", "elevation"), [(48.44, 180, 65), (-36.56, 0, 30), (8.44, 0, 75)]
)
def test_plot_shade_locates_cell_and_masks_unobserved_sky(latitude, azimuth, elevation):
    knots = [(azimuth, elevation, 0.4), (90, 5, 0.1)]
    shade = ShadeMap(azimuth_step=5, elevation_step=2.5, knots=knots)
    ax = lab.plot_shade(make_june_log(latitude), make_fit(shade)).axes[0]
    mesh = ax.collections[0]
    transmittance, corners = mesh.get_array(), mesh.get_coordinates()
    assert transmittance.min() == approx(40)
    row, column = np.unravel_index(transmittance.argmin(), transmittance.shape)
    x, y = corners[row : row + 2, column : column + 2].mean(axis=(0, 1))
    assert (x % 360, y) == approx((azimuth, elevation))
    assert {"The rig's horizon", "Rows shade below this"} <= {*ax.get_legend_handles_labels()[1]}


def test_plot_shade_rejects_fit_without_map():
    with pytest.raises(lab.InputError, match="--shade"):
        lab.plot_shade(make_june_log(45), make_fit(None))
