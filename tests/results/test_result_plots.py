import dataclasses
import io

import numpy as np
import pytest
from matplotlib import dates, rc_context
from matplotlib.colors import to_hex
from scipy.cluster import hierarchy

from fcqr import PanelFCReg
from fcqr.exceptions import DataError, MapWarning, OptionError
from fcqr.results import PanelResults


def artist(ax, gid):
    return next(child for child in ax.get_children() if child.get_gid() == gid)


def svg(figure):
    with rc_context({"svg.fonttype": "none"}):
        figure.savefig(buffer := io.StringIO(), format="svg")
    return buffer.getvalue()


@pytest.fixture
def shapes():
    geopandas = pytest.importorskip("geopandas")
    from shapely import box

    squares = [box(i % 4, i // 4, i % 4 + 1, i // 4 + 1) for i in range(12)]
    names = [f"f{i:02}" for i in range(12)]
    return geopandas.GeoDataFrame({"firm": names}, geometry=squares, crs=4326).iloc[::-1]


def test_rows_are_terms_and_columns_are_groups(results, frame):
    axes = np.reshape(results.plot_coefficients().axes, (2, 2))
    assert [ax.get_title() for ax in axes[0]] == ["Group 1 (N = 7)", "Group 2 (N = 5)"]
    assert [ax.get_ylabel() for ax in axes[:, 0]] == ["x1", "x2"]
    curve = results.coef_frame().query("group == 1 and term == 'x2'")
    np.testing.assert_array_equal(artist(axes[1, 0], "coef").get_xydata(), curve[["at", "coef"]])
    band = axes[1, 0].collections[-1].get_paths()[0].vertices[:, 1]
    assert set(band) == {*curve["lower"], *curve["upper"]}
    rug = [segment[0, 0] for segment in artist(axes[1, 0], "rug").get_segments()]
    assert rug == sorted(frame["z"].unique())


def test_a_group_keeps_its_colour(results, shapes):
    first, second = (
        artist(results.plot_coefficients(groups=group, terms="x1").axes[0], "coef").get_color()
        for group in (1, 2)
    )
    assert first != second
    lines = artist(results.plot_preliminary(groups=2).axes[0], "entities")
    assert len(lines.get_segments()) == 5 and to_hex(lines.get_color()[0]) == second.lower()
    strip = results.plot_dendrogram().axes[1]
    for label, colour in zip(strip.get_xticklabels(), strip.images[0].get_array()[0]):
        assert to_hex(colour) == (second if label.get_text() < "f05" else first).lower()
    squares = results.plot_map(shapes).axes[0].collections[0]
    assert list(map(to_hex, squares.get_facecolor())) == [first.lower()] * 7 + [second.lower()] * 5


def test_periods_are_dates_on_the_axis(fits):
    ax = fits["dated"].plot_coefficients(terms="x1", groups=1).axes[0]
    assert dates.num2date(artist(ax, "coef").get_xdata()[0]).date().isoformat() == "2000-01-01"
    assert ">2004<" in svg(ax.figure)


def test_selection_and_bandwidth_plots_show_the_numbers(results):
    ax = results.plot_selection().axes[2]
    np.testing.assert_array_equal(
        artist(ax, "criterion").get_ydata(), results.selection["criterion"]
    )
    own, pooled = results.plot_bandwidth().axes
    np.testing.assert_array_equal(own.lines[0].get_xdata(), results.preliminary.cv_curve.index)
    assert [line.get_xdata()[0] for line in pooled.lines[1::2]] == results.pooled_bandwidth.tolist()


def test_plots_of_what_was_not_estimated_say_so(fits):
    for plot in (fits["known"].plot_selection, fits["known"].plot_dendrogram):
        with pytest.raises(OptionError, match="groups were given"):
            plot()
    with pytest.raises(OptionError, match="no index"):
        fits["linear"].plot_bandwidth()
    with pytest.raises(OptionError, match="cross-validated"):
        fits["dated"].plot_bandwidth()
    with pytest.raises(OptionError, match="'x1', 'x2'"):
        fits["mean"].plot_coefficients(terms="x3")


def test_the_boldest_line_is_the_one_that_the_band_surrounds(results, model):
    ax, table = results.plot_coefficients().axes[0], results.coef_frame()
    boldest = max(ax.lines, key=lambda line: line.get_linewidth())
    assert np.isin(boldest.get_ydata(), table.query("group == 1")["coef_bc"]).all()
    assert ax.get_title().startswith("Group 1")
    assert not model.fit(n_groups=1).plot_coefficients().axes[0].get_title()


def test_plots_across_levels(levels):
    axes = levels.plot_coefficients(terms="x2").axes
    assert [ax.get_title() for ax in axes] == ["q = 0.45", "q = 0.5", "q = 0.55"]
    np.testing.assert_array_equal(artist(axes[1], "coef").get_ydata(), levels[0.5].params["x2"][1])
    corrected = levels[0.55].coef_frame().query("group == 1 and term == 'x2'").coef_bc
    np.testing.assert_array_equal(artist(axes[2], "coef_bc").get_ydata(), corrected)
    assert [bar.get_height() for bar in levels.plot_transitions().axes[0].patches] == [7, 5] * 3


def test_names_are_not_read_as_mathematics(frame):
    rows = frame.dropna()
    exog = rows[["x1"]].set_axis([r"$\bad$"], axis=1)
    model = PanelFCReg(rows["y"], exog, entity=rows["firm"], index=rows["z"].rename("$z_$"))
    groups = {f"f{i:02}": f"$x${i % 7}" for i in range(12)}
    figure = model.fit(groups=groups, pooled_bandwidth=0.5, n_jobs=1).plot_coefficients()
    assert len(figure.axes) == 7
    drawn = svg(figure)
    assert all(text in drawn for text in (r">$\bad$<", ">$z_$<", ">$x$6 (N = 1)"))


@pytest.mark.slow
def test_thousands_of_entities_in_one_long_chain():
    count = 3000
    rng = np.random.default_rng(0)
    y, x = rng.normal(size=(2, count * 12))
    entity, z = np.divmod(np.arange(count * 12), 12)
    model = PanelFCReg(y, x[:, None], entity=entity, index=z)
    fit = model.fit(method="paper", n_groups=1, bandwidth=9, pooled_bandwidth=9, n_jobs=1)._fit
    chain = hierarchy.linkage(np.arange(count)[:, None] ** 2.0, "single")
    selection = dataclasses.replace(fit.grouping.selection, linkage=chain)
    results = PanelResults(
        dataclasses.replace(fit, grouping=dataclasses.replace(fit.grouping, selection=selection))
    )
    tree = results.plot_dendrogram()
    assert "3,000 entities; the last 500 merges" in svg(tree)
    assert tree.axes[0].collections[0].get_segments()[-1][1, 1] == chain[-1, 2]
    assert len(artist(results.plot_preliminary().axes[0], "entities").get_segments()) == 150


def test_a_map_names_what_it_cannot_match(levels, shapes, tmp_path):
    shapes.replace({"f03": "elsewhere"}).rename(columns={"firm": "id"}).to_file(
        tmp_path / "m.geojson"
    )
    with pytest.warns(MapWarning, match="1 of 12 entities .*: f03"):
        figure = levels.plot_map(tmp_path / "m.geojson", "id")
    assert len(figure.axes) == 3
    assert figure.axes[0].get_legend().get_texts()[-1].get_text() == "Not in the sample"


def test_a_map_refuses_shapes_it_cannot_use(results, shapes, tmp_path):
    with pytest.raises(DataError, match="no column 'code'.*'firm'"):
        results.plot_map(shapes, "code")
    with pytest.raises(DataError, match="No entity matches"):
        results.plot_map(shapes.assign(firm=range(12)))
    with pytest.raises(FileNotFoundError):
        results.plot_map(tmp_path / "absent.geojson")
    (tmp_path / "text.geojson").write_text("not a map")
    with pytest.raises(DataError, match="cannot be read"):
        results.plot_map(tmp_path / "text.geojson")


def test_numeric_codes_match_their_text(frame, shapes):
    rows = frame.assign(firm=frame["firm"].str[1:].astype(int))
    model = PanelFCReg.from_formula("y ~ x1", rows, entity="firm", index="z")
    results = model.fit(groups="kind", pooled_bandwidth=0.5, n_jobs=1)
    squares = results.plot_map(shapes.assign(firm=shapes["firm"].str[1:])).axes[0].collections[0]
    colours = list(map(to_hex, squares.get_facecolor()))
    assert colours == [colours[0]] * 7 + [colours[-1]] * 5 and colours[0] != colours[-1]
