"""The rows of the scorecard. A design's name seeds its draws, so renaming one redraws it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from scipy import stats

from scorecard import drawn, heldout, indices, instruments, measures, projections, risk, short
from scorecard.curves import RandomCurves
from scorecard.placebo import SLOPE, made, real, shaped

TIME = "TimeEffects"
WHOLE = {"n_groups": 1}
PLACEBOS = {"UK": "uk", "US": "us", "Texas": "texas"}


@dataclass(frozen=True)
class Design:
    """``draw(seed)`` gives a frame, which ``measure`` fits at ``q``, or for the mean if ``None``.

    ``effects`` join the formula, ``keywords`` go to ``from_formula``, and ``options`` to ``fit``.
    """

    title: str
    draw: Callable
    measure: Callable = measures.intervals
    q: float | None = 0.5
    indexed: bool = True
    effects: str = ""
    keywords: dict = field(default_factory=dict)
    options: dict = field(default_factory=dict)

    @property
    def name(self):
        return f"{self.title}, {f'q={self.q}' if self.q else 'mean'}"

    @property
    def is_drawn(self):
        return self.measure is not measures.held_out


uk, us, texas = (partial(real, name) for name in PLACEBOS.values())
factor = partial(made, "factor", n=60)
counted = partial(Design, measure=measures.groups)

ONE_GROUP = [
    Design("UK", uk),
    Design("US", us, q=0.25),
    Design("Texas", texas, q=None),
    Design("UK, time effects", uk, effects=TIME, q=None),
    Design("US, time effects", us, effects=TIME),
    Design("Texas, time effects", texas, effects=TIME, q=0.25),
    Design("independent", drawn.independent),
    Design("factor", factor),
    Design("factor, 25 periods", partial(factor, t=25), q=0.25),
    Design("factor, 8 entities", partial(factor, n=8), q=None),
    Design("factor, no index", factor, indexed=False),
    Design(
        "factor, own index, unbalanced", partial(drawn.coming_and_going, factor, own_index=True)
    ),
    Design("volatile", partial(made, "volatile", n=60), q=0.25),
    Design("spread slopes", partial(made, "spread slopes", n=100), q=None),
    Design("slope shocks", drawn.slope_shocks, q=None),
    Design("year shocks", partial(made, "year shocks", n=60), effects=TIME),
    Design("law", drawn.law, effects=TIME),
    Design("law, no index", drawn.law, effects=TIME, q=None, indexed=False),
    Design("event study", drawn.event_study, effects=TIME, q=None, indexed=False, options=WHOLE),
    Design("own curves", drawn.own_curves),
    counted("UK, errors swapped, time effects", partial(uk, deal=True), effects=TIME),
    counted("US, errors swapped", partial(us, rotate=False, deal=True)),
    counted("regional cycles, unbalanced", partial(drawn.coming_and_going, drawn.regions)),
    counted("returns", drawn.returns, q=0.25),
    counted("factor, without time", factor, keywords={"time": None}),
    counted("15 periods", partial(drawn.independent, t=15, regressors=4)),
    counted("a dozen dummies", partial(drawn.independent, n=30, regressors=1, dummies=12)),
    counted("direct effects, one group", RandomCurves(sizes=(60,), direct=True)),
    counted("t(3) errors, one group", RandomCurves(sizes=(60,), heteroskedastic=True)),
]
WEIGHTED = {"keywords": {"weights": "weight"}}
ONE_GROUP += [
    counted("weights 0.5", partial(drawn.uneven, weights=0.5), q=0.25, **WEIGHTED),
    counted("weights 1", partial(drawn.uneven, weights=1), q=None, indexed=False, **WEIGHTED),
    Design("weights 1.5", partial(drawn.uneven, weights=1.5), **WEIGHTED),
    counted("weights 1.5", partial(drawn.uneven, weights=1.5), q=None, **WEIGHTED),
    counted("shared scale", partial(drawn.uneven, shared_scale=0.5)),
    counted("shared scale", partial(drawn.uneven, shared_scale=0.5), q=None, indexed=False),
]
DYNAMIC = [
    Design("lag, persistent index", drawn.lagged),
    Design("lag, noise index", partial(drawn.lagged, rho=0.8, index_memory=0), q=None),
    Design("lag, common shocks", partial(made, "dynamic", n=60), q=None),
    Design("past average", drawn.past_average, q=None, indexed=False),
    *(
        Design(
            f"lag, law from period {start}",
            partial(drawn.law_and_lag, start=start),
            measures.jackknife,
            q=None,
            indexed=False,
            effects=TIME,
        )
        for start in (8, 16, 20)
    ),
]
ABSORBED = [
    Design("entity trends", drawn.trending, effects=TIME, keywords={"controls": "C(id):t"}),
    counted(
        "entity trends, gap 0.5",
        partial(drawn.trending, gap=0.5),
        effects=TIME,
        keywords={"controls": "C(id):t"},
    ),
    Design(
        "lag, entity trends",
        partial(drawn.lagged, trends=0.05),
        q=None,
        indexed=False,
        keywords={"controls": "C(id):t"},
    ),
    Design(
        "region by period",
        partial(drawn.regions, n=60, t=60),
        effects=TIME,
        keywords={"controls": "C(region):C(t)"},
    ),
]
COVARIANCES = [
    Design("independent, 6 entities", partial(drawn.independent, n=6), options=WHOLE),
    Design("independent, 3 entities", partial(drawn.independent, n=3), q=None, options=WHOLE),
    Design("passing shocks", drawn.passing_shocks, q=None, options=WHOLE),
    Design("scale where regressors part", drawn.parting, q=0.25, options=WHOLE),
    Design("two-peaked errors", drawn.two_peaked, options=WHOLE),
    Design("two-peaked errors, no index", drawn.two_peaked, indexed=False, options=WHOLE),
    Design("lognormal index", drawn.skewed_index),
    Design("factor, varying effects", factor, options=WHOLE | {"entity_effects": "varying"}),
    *(
        Design(f"{title}, {name}", draw, options=WHOLE | {"cov_type": name})
        for title, draw, name in (
            ("scale where regressors part", drawn.parting, "robust"),
            ("passing shocks", drawn.passing_shocks, "clustered"),
            ("persistent", drawn.persistent, "driscoll-kraay"),
            ("factor", factor, "driscoll-kraay"),
        )
    ),
]
AUTO = {"keywords": {"factors": "auto"}}
SHOCKS = {
    "confounded": drawn.confounded,
    "confounded, blocs": partial(drawn.confounded, blocs=True),
    "three shocks, unbalanced": partial(drawn.coming_and_going, drawn.three_shocks),
}
FACTORS = [
    *(
        Design(f"{title}, factors", draw, q=q, **AUTO)
        for title, draw in (SHOCKS | {"UK": uk, "US": us, "Texas": texas}).items()
        for q in (0.25, 0.5, None)
    ),
    counted("confounded, gap 0.5, factors", partial(drawn.confounded, gap=0.5), **AUTO),
    counted("UK, gap 0.5, factors", partial(uk, gap=0.5), **AUTO),
    Design("confounded, factors", drawn.confounded, q=0.1, **AUTO),
    Design("confounded, no index, factors", drawn.confounded, q=None, indexed=False, **AUTO),
    Design(
        "three shocks, weights, time effects, factors",
        drawn.three_shocks,
        effects=TIME,
        keywords={"factors": "auto", "weights": "weight"},
    ),
    Design("lag, common shocks, factors", partial(made, "dynamic", n=60), q=None, **AUTO),
    *(
        counted(f"{title}, no factors to find", draw, **AUTO)
        for title, draw in (
            ("independent", drawn.independent),
            ("persistent", drawn.persistent),
            ("volatile, unbalanced", partial(drawn.coming_and_going, partial(made, "volatile"))),
        )
    ),
    *(
        counted(title, draw, q=q)
        for title, draw in (SHOCKS | {"random walks": drawn.random_walks}).items()
        for q in (0.25, 0.5, None)
    ),
    counted("shared regressor", partial(drawn.shared_regressor, shock=1)),
]
ENTITIES = [
    *(
        Design(f"{title}, entities", draw, measures.entities, q=q)
        for title, draw in {
            "continuum": drawn.continuum,
            "skewed": partial(drawn.continuum, skewed=True),
            "continuum, unbalanced": partial(drawn.coming_and_going, drawn.continuum),
            "alike": partial(drawn.continuum, spread=0),
            "UK": uk,
            "US": us,
            "Texas": texas,
        }.items()
        for q in (0.25, 0.5, None)
    ),
    Design("continuum, entities", drawn.continuum, measures.entities, q=0.1),
    Design("factor, entities", factor, measures.entities),
    Design("returns, entities", drawn.returns, measures.entities, q=None, indexed=False),
    Design("own curves, entities", drawn.own_curves, measures.entities),
    Design("confounded, factors, entities", drawn.confounded, measures.entities, **AUTO),
    Design("lag, entities", partial(drawn.lagged, rho=SLOPE), measures.entities, q=None),
    Design("law, entities", drawn.law, measures.entities, q=None, indexed=False, effects=TIME),
    Design("weights 1, entities", partial(drawn.uneven, weights=1), measures.entities, **WEIGHTED),
]
TWO = {"keywords": {"factors": 2}}
#: Equal slopes, where a test that they are can go wrong; then slopes that differ.
SPREADS = [
    Design(f"{title}, {n} entities, spread", partial(draw, n=n), measures.spread, **settings)
    for title, draw, settings in (
        ("widening", drawn.widening, {}),
        ("widening", partial(drawn.widening, q=0.1), {"q": 0.1}),
        ("direct effect", drawn.moved_by_index, {}),
        ("12 periods, factors", drawn.two_shocks, TWO),
        ("12 periods, factors", drawn.two_shocks, TWO | {"q": None, "indexed": False}),
        ("sparse, factors", partial(drawn.two_shocks, t=40, seen=0.4), TWO | {"q": None}),
        ("copied", drawn.copied, {"q": None, "indexed": False}),
    )
    for n in (60, 600)
]
SPREADS += [
    Design("continuum 0.1, spread", partial(drawn.continuum, spread=0.1), measures.spread),
    *(
        Design(
            f"slopes 0.15, direct effect {effect}, spread",
            partial(drawn.moved_by_index, spread=0.15, effect=effect),
            measures.spread,
        )
        for effect in (0, 1)
    ),
]
TAILS = [
    Design(f"tails, {t} periods", partial(drawn.tails, q=q, t=t), q=q)
    for t in (40, 100)
    for q in (0.05, 0.1, 0.95)
]
GROUPS = [
    Design("paper's design 1", drawn.paper),
    Design("heteroskedastic", partial(drawn.heteroskedastic, q=0.75), q=0.75),
    Design(
        "crossing, controls, weights",
        partial(drawn.crossing, q=0.25),
        q=0.25,
        effects=TIME,
        keywords={"controls": "w1 + w2", "weights": "weight"},
    ),
    *(counted(f"{title}, gap 0.5", partial(real, key, gap=0.5)) for title, key in PLACEBOS.items()),
    counted("factor, gap 0.5", partial(made, "factor", n=100, gap=0.5)),
    counted("confounded, gap 0.5", partial(drawn.confounded, gap=0.5)),
    *(
        counted(f"shared regressor, {title}", partial(drawn.shared_regressor, gap=0.7, **more))
        for title, more in (("gap", {}), ("wave", {"wave": True}), ("shock", {"shock": 1}))
    ),
    counted("serial correlation", RandomCurves(serial=0.6)),
    counted("direct effects", RandomCurves(direct=True), q=None),
    counted("outlying entities", RandomCurves(outlying=3)),
    counted("own index, unbalanced", RandomCurves(index="entity", unbalanced=True), q=0.25),
    counted("sizes 45, 10 and 5", RandomCurves(sizes=(45, 10, 5))),
    counted("no index", RandomCurves(index="none"), indexed=False),
]
TESTS = [
    Design("tests, persistent", drawn.persistent, measures.sizes),
    Design("tests, shared shocks", partial(factor, n=30, t=60), measures.sizes),
    Design("holdout, Texas", texas, measures.holdout),
    Design("holdout, Texas, gap 1", partial(texas, gap=1), measures.holdout),
    *(
        Design(
            f"{restrictions} restrictions, {clusters} clusters",
            partial(drawn.clustered, clusters=clusters, restrictions=restrictions),
            measures.joint,
            q=q,
            indexed=False,
            options=WHOLE | {"cluster": "region"},
        )
        for restrictions, clusters in ((2, 10), (6, 10), (12, 20), (12, 40))
        for q in (0.5, None)
    ),
]
CURVES = [
    Design(f"{title}, sine", partial(real, key, wave=1), measures.smoothing)
    for title, key in PLACEBOS.items()
]
BASES = {"independent": drawn.independent, "persistent": drawn.persistent, "factor": factor}
CURVES += [
    Design(f"{title}, {shape}", partial(shaped, draw, shape), measure, options=WHOLE)
    for title, draw in (BASES | {"UK": uk}).items()
    for shape, measure in (
        *((shape, measures.intervals) for shape in ("bend", "wave", "bump")),
        ("drift", measures.constancy),
    )
]
HELD_OUT = [
    Design(f"held out, {name}", lambda seed, load=load: load(), measures.held_out, q=q)
    for name, load in heldout.PANELS.items()
    for q in (0.1, 0.5)
]
responding = projections.responding
projected = partial(Design, measure=projections.responses)
HORIZONS = [
    projected("horizons", responding),
    projected("horizons, shared shocks", partial(responding, shared=0.3), q=0.1),
    projected("horizons, persistent x", partial(responding, memory=0.6, shared=0.3), q=None),
    projected("horizons, change", responding, q=None, options={"response": "change"}),
    projected("horizons, no index", partial(responding, memory=0.6), q=None, indexed=False),
    *(
        Design(
            f"shock, {title}",
            projections.shock,
            partial(projections.shock_response, steps=steps),
            q=None,
            indexed=False,
            keywords={"controls": "lag(y) + lag(y, 2) + lag(x1) + lag(x1, 2)"},
            options=WHOLE,
        )
        for title, steps in (("horizon 1", 1), ("mean over 12", 12))
    ),
    Design("horizons, gap 1", partial(responding, rho=0.7, gap=1), projections.shared_groups),
    Design(
        "horizons, later gap", partial(responding, rho=0.5, later_gap=1), projections.shared_groups
    ),
    *(
        Design(
            f"horizon {lead}, equal losses",
            partial(projections.rival_forecasts, lead=lead),
            projections.equal_loss,
            q=q,
        )
        for lead in (1, 4, 8)
        for q in (0.05, 0.5)
    ),
]


def brief(kind, t, note="", q=0.9, measure=short.tail_slope, draw=None, **settings):
    title = f"short, {kind}, {t} periods{note and ', '}{note}"
    return Design(title, partial(short.short, kind, t=t, q=q, **draw or {}), measure, q, **settings)


VARIANTS = {"": {}, "wave": {"wave": 0.5}, "holes": {"missing": 0.1}}
SHORT = [
    *(
        brief(kind, t, note, draw=draw)
        for t in (4, 8)
        for kind in short.KINDS
        for note, draw in VARIANTS.items()
    ),
    *(brief("wider entities", t, "equality", measure=short.equality) for t in (4, 8)),
    *(
        brief(kind, t, "equality, no index", measure=short.equality, indexed=False)
        for kind, t in (("wider entities", 2), ("wider entities", 8), ("scale", 4))
    ),
    *(brief("scale", t, "no index", indexed=False) for t in (2, 3, 15, 16)),
    *(brief("scale", t) for t in (15, 16)),
    *(brief("skewed", 5, "no index", q=q, indexed=False) for q in (0.1, 0.5)),
    *(brief(kind, 5, "no index", indexed=False) for kind in ("t(3)", "lasting")),
    brief("small effects", 2, "no index", indexed=False),
    brief("shocks", 5, "holes, time effects", draw={"missing": 0.3}, effects=TIME),
    brief("shocks", 12, "time effects, weights", effects=TIME, **WEIGHTED),
    brief("scale", 5, "60 entities", draw={"rows": 300}),
    brief("scale", 5, "index a trait", draw={"wave": 0.5, "trait_index": True}),
]
two = partial(Design, measure=indices.two_curves, effects="vary(x1,w)")
stepped = partial(Design, measure=indices.thresholds, options=WHOLE)
INDICES = [
    *(two("second index", indices.second_index, q=q) for q in (0.25, 0.5)),
    two("second index, shocks", partial(indices.second_index, kind="shocks")),
    two(
        "second index, shocks, common",
        partial(indices.second_index, kind="shocks", common=True),
        q=None,
    ),
    two("second index, widening, direct", partial(indices.second_index, kind="widening", direct=1)),
    *(stepped("step", indices.step, q=q, options={}) for q in (0.25, 0.5, None)),
    stepped("step, widening, direct", partial(indices.step, kind="widening", direct=1)),
    stepped(
        "step, shocks, common",
        partial(indices.step, n=50, t=80, jump=1, kind="shocks", common=True),
        q=None,
    ),
    *(stepped("step, none", partial(indices.step, jump=0), q=q) for q in (0.25, None)),
    *(
        stepped("step, none, direct", partial(indices.step, jump=0, direct=1), q=q)
        for q in (0.5, None)
    ),
    *(
        stepped(f"step, none, {title}", partial(real, key), q=q)
        for title, key in PLACEBOS.items()
        for q in (0.5, None)
    ),
    *(
        stepped(f"step, smooth {j}", partial(indices.step, jump=j, smooth=True), q=None)
        for j in (0.8, 2)
    ),
    stepped("step, none, in time", drawn.independent, q=None),
    stepped("step, two groups", partial(indices.step, n=60, jump=1.5, apart=1.2), options={}),
]


def instrumented(title, q=0.5, measure=instruments.effect, settings=None, **draw):
    made = partial(instruments.in_part if "holes" in title else instruments.endogenous, **draw)
    return Design(f"instrumented, {title}", made, measure, q, **settings or {})


LINEAR = {"indexed": False}
INSTRUMENTS = [
    *(
        instrumented(f"{kind}{', wave' * bool(wave)}", q, kind=kind, wave=wave)
        for kind in ("continuous", "take-up")
        for wave in (0, 0.5)
        for q in (0.15, 0.5, 0.85)
    ),
    instrumented("continuous, wave", None, wave=0.5),
    instrumented("take-up, no index", 0.85, settings=LINEAR | {"options": WHOLE}, kind="take-up"),
    *(instrumented("shocks", q, kind="shocks") for q in (0.25, None)),
    instrumented("one series, no index", None, settings=LINEAR, kind="common", n=30, t=160),
    instrumented("holes, weights", settings=WEIGHTED | {"effects": TIME}, kind="shocks"),
    instrumented("8 periods", 0.75, n=400, t=8),
    *(instrumented("two instruments", q, kind="two") for q in (0.25, None)),
    instrumented("one invalid", kind="two", invalid=0.15),
    *(instrumented("weak", q, instruments.weak, strength=0.03) for q in (0.5, None)),
    instrumented("weak, shocks", None, instruments.weak, strength=0.03, kind="shocks"),
    *(instrumented("first stages differ", q, instruments.groups, stages=True) for q in (0.5, None)),
    *(instrumented("gap 1.5", q, instruments.groups, gap=1.5, t=160) for q in (0.5, None)),
]


def direct(title, q, settings=None, **draw):
    made = partial(risk.directly, **draw)
    return Design(f"effect of z, {title}", made, risk.direct_effect, q, **settings or {})


COMMON = {"common": True, "memory": 0.9, "shared": 0.3}
RISK = [
    *(direct("stress", q) for q in (0.05, 0.5)),
    direct("wave", None, shape="wave"),
    direct("time effects, weights", 0.25, WEIGHTED | {"effects": TIME}, shared=0.3),
    direct("5 periods", 0.75, n=800, t=5),
    *(direct("common index", q, **COMMON) for q in (0.05, 0.5, None)),
    *(direct(f"common index, {shape}", 0.1, shape=shape, **COMMON) for shape in ("line", "wave")),
    direct("common index, no shocks", 0.5, **COMMON | {"shared": 0}),
    *(
        Design(f"probabilities, {name}", partial(risk.at_risk, law=law), risk.probabilities)
        for name, law in ({"normal": stats.norm} | short.ERRORS).items()
    ),
]
SECTIONS = ONE_GROUP, DYNAMIC, ABSORBED, COVARIANCES, FACTORS, ENTITIES, SPREADS, TAILS, GROUPS
SECTIONS += TESTS, CURVES, HELD_OUT, HORIZONS, SHORT, INDICES, INSTRUMENTS, RISK
DESIGNS = {design.name: design for section in SECTIONS for design in section}
