import json
import re

import pytest
import yaml
from jsonschema import Draft7Validator

from dashboards import build
from tests.monitoring.watching import DASHBOARD, dashboard_queries
from tests.support import ROOT

PANELS = DASHBOARD["panels"]
GRAFANA = ROOT / "dashboards/grafana"


def test_the_committed_json_is_current():
    assert build.FILE.read_text() == build.to_json(), "run python -m dashboards.build"


def violations(dashboard, schemas):
    def check(value, name, definition):
        definitions = json.loads((schemas / f"{name}.jsonschema.json").read_bytes())["definitions"]
        schema = {"definitions": definitions, "$ref": f"#/definitions/{definition}"}
        return [f"{name}: {e.message[:300]}" for e in Draft7Validator(schema).iter_errors(value)]

    found = check(dashboard, "dashboard", "Dashboard")
    for panel in dashboard["panels"]:
        kind = panel["type"].lower().replace("-", "")
        found += check(panel, "dashboard", "Panel") + check(panel["options"], kind, "Options")
        if "custom" in (defaults := panel["fieldConfig"]["defaults"]):
            found += check(defaults["custom"], kind, "FieldConfig")
        for target in panel["targets"]:
            found += check(target, "prometheus", "Dataquery")
    return found


@pytest.mark.data
def test_it_follows_grafanas_schemas(real_data):
    assert violations(DASHBOARD, real_data / "grafana-schemas") == []


@pytest.mark.data
@pytest.mark.parametrize("key", ["gridPos", "graphMode", "scaleDistribution", "legendFormat"])
def test_the_schemas_notice_a_misspelt_key(real_data, key):
    spoilt = json.loads(json.dumps(DASHBOARD).replace(f'"{key}"', f'"{key}s"'))
    assert violations(spoilt, real_data / "grafana-schemas")


def test_every_data_source_is_provisioned():
    sources = yaml.safe_load((GRAFANA / "datasources.yml").read_text())["datasources"]
    users = [*PANELS, *DASHBOARD["annotations"]["list"], *DASHBOARD["templating"]["list"]]
    users += [target for panel in PANELS for target in panel["targets"]]
    named = {(user["datasource"]["type"], user["datasource"]["uid"]) for user in users}
    assert named == {(source["type"], source["uid"]) for source in sources}
    scraping = yaml.safe_load((ROOT / "dashboards/prometheus/prometheus.yml").read_text())
    assert sources[0]["jsonData"]["timeInterval"] == scraping["global"]["scrape_interval"]


def test_grafana_opens_on_the_dashboard_that_compose_mounts():
    grafana = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]["grafana"]
    mounts = {inside: ROOT / host for host, inside, _ in (v.split(":") for v in grafana["volumes"])}
    assert all(file.is_file() for file in mounts.values())
    settings = dict(re.findall(r"^(\w+)=(.*)", (GRAFANA / "grafana.env").read_text(), re.M))
    home = settings["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"]
    assert mounts[home] == build.FILE
    (provider,) = yaml.safe_load((GRAFANA / "dashboards.yml").read_text())["providers"]
    assert home.rpartition("/")[0] == provider["options"]["path"]
    assert settings["GF_AUTH_ANONYMOUS_ENABLED"] == "true"


def test_every_panel_has_a_unit_a_line_of_description_and_a_place_of_its_own():
    cells = []
    for panel in PANELS:
        assert panel["fieldConfig"]["defaults"]["unit"]
        assert re.fullmatch(r".{20,99}\.", panel["description"])
        x, y, w, h = (panel["gridPos"][key] for key in "xywh")
        assert x + w <= 24
        cells += [(x + right, y + down) for right in range(w) for down in range(h)]
    assert len(cells) == len(set(cells))
    assert len({panel["id"] for panel in PANELS}) == len(PANELS)


def test_log_axes_stay_positive_at_exact_consensus():
    logarithmic = [panel for panel in PANELS if "scaleDistribution" in json.dumps(panel)]
    assert {"Consensus error", "W error"} <= {panel["title"] for panel in logarithmic}
    for target in (target for panel in logarithmic for target in panel["targets"]):
        assert re.fullmatch(r"clamp_min\(.*, 1e-12\)", target["expr"])


def test_the_only_variable_is_the_node_selector():
    text = " ".join(expr for expr, _ in dashboard_queries().values())
    assert set(re.findall(r"\$\{?([A-Za-z_]+)", text)) == {"node"}
    assert [variable["name"] for variable in DASHBOARD["templating"]["list"]] == ["node"]


def test_the_headline_fits_beside_the_docked_menu():
    figures = [panel for panel in PANELS if panel["type"] == "stat"]
    assert [(panel["gridPos"]["y"], panel["gridPos"]["w"]) for panel in figures] == [(0, 4)] * 6
    assert max(len(panel["title"]) for panel in figures) <= 9


def test_the_link_graph_gets_its_places_as_numbers():
    ((transformation,),) = (p["transformations"] for p in PANELS if p["type"] == "nodeGraph")
    assert transformation["id"] == "convertFieldType"
    conversions = transformation["options"]["conversions"]
    assert {one["targetField"]: one["destinationType"] for one in conversions} == dict.fromkeys(
        ["fixedx", "fixedy", "noderadius"], "number"
    )


def test_it_opens_with_no_pager_no_shade_for_the_background_faults_and_a_calm_refresh():
    assert not any("perPage" in panel["options"] for panel in PANELS)
    shades = {shade["name"]: shade["enable"] for shade in DASHBOARD["annotations"]["list"]}
    assert shades == {"Faults": True, "Nodes down": True, "Background faults": False}
    assert int(DASHBOARD["refresh"].removesuffix("s")) >= 5
