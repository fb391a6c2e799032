"""The kinds of panel on the dashboard, so that all of one kind look alike."""

from collections.abc import Mapping
from typing import cast

from grafana_foundation_sdk.builders import common as options
from grafana_foundation_sdk.builders import dashboard as parts
from grafana_foundation_sdk.builders import nodegraph, prometheus, stat, statetimeline, timeseries
from grafana_foundation_sdk.models import common, dashboard
from grafana_foundation_sdk.models.nodegraph import ZoomMode
from grafana_foundation_sdk.models.prometheus import PromQueryFormat
from grafana_foundation_sdk.models.statetimeline import Options as TimelineOptions

PROMETHEUS = common.DataSourceRef(type_val="prometheus", uid="pulm-prometheus")
# A zero blanks a panel with a log axis.
FLOOR = "1e-12"

Queries = Mapping[str, str]
"""PromQL by its name in the legend."""


def query(expr: str, ref: str) -> prometheus.Dataquery:
    return prometheus.Dataquery().datasource(PROMETHEUS).ref_id(ref).expr(" ".join(expr.split()))


def _named(queries: Queries) -> list[prometheus.Dataquery]:
    return [
        query(expr, chr(ord("A") + index)).legend_format(name)
        for index, (name, expr) in enumerate(queries.items())
    ]


def _legend(shown: bool = True) -> options.VizLegendOptions:
    return (
        options.VizLegendOptions()
        .show_legend(shown)
        .display_mode(common.LegendDisplayMode.LIST)
        .placement(common.LegendPlacement.BOTTOM)
    )


def _tooltip(mode: common.TooltipDisplayMode) -> options.VizTooltipOptions:
    return options.VizTooltipOptions().mode(mode).sort(common.SortOrder.DESCENDING)


def thresholds(lowest: str, *steps: tuple[float, str]) -> parts.ThresholdsConfig:
    rising = [dashboard.Threshold(value, colour) for value, colour in steps]
    return (
        parts.ThresholdsConfig()
        .mode(dashboard.ThresholdsMode.ABSOLUTE)
        .steps([dashboard.Threshold(None, lowest), *rising])
    )


def figure(title: str, description: str, unit: str, queries: Queries) -> stat.Panel:
    """Make a panel with one large current value. A series that has stopped shows a dash."""
    panel = (
        stat.Panel()
        .title(title)
        .description(description)
        .datasource(PROMETHEUS)
        .unit(unit)
        .no_value("–")
        .span(4)
        .height(4)
        .graph_mode(common.BigValueGraphMode.NONE)
        .reduce_options(options.ReduceDataOptions().calcs(["last"]))
        .thresholds(thresholds("text"))
    )
    for target in _named(queries):
        panel.with_target(target.instant())
    return panel


def graph(title: str, description: str, unit: str, queries: Queries) -> timeseries.Panel:
    panel = (
        timeseries.Panel()
        .title(title)
        .description(description)
        .datasource(PROMETHEUS)
        .unit(unit)
        .span(8)
        .height(8)
        .show_points(common.VisibilityMode.NEVER)
        .legend(_legend(len(queries) > 1 or "{{" in next(iter(queries))))
        .tooltip(_tooltip(common.TooltipDisplayMode.MULTI))
    )
    for target in _named(queries):
        panel.with_target(target.range())
    return panel


def log_graph(title: str, description: str, queries: Queries) -> timeseries.Panel:
    positive = {name: f"clamp_min({expr}, {FLOOR})" for name, expr in queries.items()}
    scale = options.ScaleDistributionConfig().type(common.ScaleDistribution.LOG).log(10)
    return graph(title, description, "sci", positive).scale_distribution(scale).decimals(1)


def stacked_graph(title: str, description: str, unit: str, queries: Queries) -> timeseries.Panel:
    stacking = options.StackingConfig().mode(common.StackingMode.NORMAL)
    return graph(title, description, unit, queries).stacking(stacking).fill_opacity(60).min(0)


def timeline(
    title: str, description: str, queries: Queries, states: Mapping[int, tuple[str, str]]
) -> statetimeline.Panel:
    """Make a state timeline. `states` gives each value its name and colour."""
    names = {
        str(value): dashboard.ValueMappingResult(text=text, color=colour, index=index)
        for index, (value, (text, colour)) in enumerate(states.items())
    }
    panel = (
        statetimeline.Panel()
        .title(title)
        .description(description)
        .datasource(PROMETHEUS)
        .unit("none")
        .mappings([dashboard.ValueMap(options=names)])
        # With the default scheme, thresholds, the names would be ignored.
        .color_scheme(parts.FieldColor().mode(dashboard.FieldColorModeId.FIXED).fixed_color("gray"))
        .merge_values(True)
        .show_value(common.VisibilityMode.AUTO)
        .row_height(0.85)
        .legend(_legend(False))
        .tooltip(_tooltip(common.TooltipDisplayMode.SINGLE))
    )
    # The builder cannot turn the pager off, and Grafana shows it even for one page.
    cast(TimelineOptions, panel.build().options).per_page = None
    for target in _named(queries):
        panel.with_target(target.range())
    return panel


def network(title: str, description: str, nodes: str, edges: str) -> nodegraph.Panel:
    """Make a node graph from a query for its nodes and a query for its edges.

    Grafana finds the two tables by their refIds, and their columns by the labels' names.
    """
    panel = nodegraph.Panel().title(title).description(description).datasource(PROMETHEUS)
    for ref, expr in (("nodes", nodes), ("edges", edges)):
        panel.with_target(query(expr, ref).instant().format(PromQueryFormat.TABLE))
    # Labels are text, and Grafana takes a node's place and size only as numbers.
    conversions = [
        {"targetField": name, "destinationType": "number"}
        for name in ("fixedx", "fixedy", "noderadius")
    ]
    panel.with_transformation(
        dashboard.DataTransformerConfig("convertFieldType", options={"conversions": conversions})
    )
    return panel.unit("percent").zoom_mode(ZoomMode.COOPERATIVE)


def shading(name: str, colour: str, expr: str, title: str) -> parts.AnnotationQuery:
    """Make an annotation that shades every graph wherever `expr` is above zero."""
    return (
        parts.AnnotationQuery()
        .name(name)
        .datasource(PROMETHEUS)
        .enable(True)
        .icon_color(colour)
        .expr(expr)
        .step("1s")
        .title_format(title)
    )
