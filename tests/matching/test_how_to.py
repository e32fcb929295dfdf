"""The commands of docs/gps-to-osrm.md, run as printed on Monaco, with the real OSRM."""

import json
import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import httpx
import numpy as np
import polars as pl
import pytest
import shapely

from benchmarks import peers
from roadmirror.network.osm import read_osm
from tests.servers import DEADLINE_S, free_port, wait_until

PAGE = Path(__file__).parents[2] / "docs" / "gps-to-osrm.md"
MONDAY_S = 1_709_539_200


def past_fixes(network):
    """Simulated vans that drive up the Boulevard des Moulins at 25 to 45 km/h."""
    street = network.segments["name"].eq_missing("Boulevard des Moulins").to_numpy()
    points = np.unique(shapely.get_coordinates(network.geometries()[street]), axis=0)
    line = shapely.LineString(points[points[:, 1].argsort()])
    random, trips = np.random.default_rng(0), []
    for van in range(60):
        count = random.integers(14, 25)
        places = shapely.line_interpolate_point(line, np.linspace(0, 1, count), normalized=True)
        lon, lat = shapely.get_coordinates(places).T + random.normal(0, 3e-5, (2, count))
        timestamp = MONDAY_S + 7000 * van + 5 * np.arange(count)
        trips.append(
            pl.DataFrame({"vehicle_id": van, "timestamp": timestamp, "lat": lat, "lon": lon})
        )
    return pl.concat(trips)


@pytest.fixture(scope="module")
def walkthrough(real_data, tmp_path_factory):
    """Its folder, OSRM's address and the routes it printed, just before it stops the servers.

    The ports are free ones, and the peers' environment stands in for the one it installs.
    """
    if not peers.FOLDER.exists():
        pytest.skip(peers.MISSING)
    folder = tmp_path_factory.mktemp("how_to")
    (folder / "city.osm.pbf").write_bytes((real_data / "osm/monaco.osm.pbf").read_bytes())
    (folder / "osrm-env").symlink_to(peers.FOLDER)
    past_fixes(read_osm(folder / "city.osm.pbf")).write_csv(folder / "fixes.csv")

    *steps, stop = re.findall(r"```bash\n(.*?)```", PAGE.read_text(), re.DOTALL)
    steps = [step for step in steps if "pip install" not in step]
    ports = {"8000": str(free_port()), "5000": str(free_port())}
    script = "".join(["set -eu\n", *steps, "touch paused; read -r _\n", stop])
    script = re.sub(r"\b[85]000\b", lambda port: ports[port[0]], script)
    environment = {k: v for k, v in os.environ.items() if not k.startswith("ROADMIRROR_")}
    environment |= {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", "no_proxy": "*"}
    printed = folder / "printed.txt"
    with printed.open("w") as output:
        shell = subprocess.Popen(
            ["bash", "-c", script],
            cwd=folder,
            env=environment,
            stdin=subprocess.PIPE,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    try:
        wait_until(lambda: (folder / "paused").exists() or shell.poll() is not None, 3 * DEADLINE_S)
        assert shell.poll() is None, printed.read_text()
        answers = re.findall(r'^\{"code":"Ok".*', printed.read_text(), re.MULTILINE)
        yield (
            folder,
            f"http://127.0.0.1:{ports['5000']}",
            [json.loads(a)["routes"][0] for a in answers],
        )
        shell.communicate(b"\n", timeout=DEADLINE_S)
        assert shell.returncode == 0, printed.read_text()
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
        shell.wait()


def test_the_posted_jam_makes_the_route_take_longer(walkthrough):
    _, _, (before, after) = walkthrough
    assert after["duration"] > 1.1 * before["duration"]


def test_osrm_drives_across_monaco_at_the_speeds_of_the_file(walkthrough):
    folder, osrm, _ = walkthrough
    lines = (folder / "speeds.csv").read_text().splitlines()
    assert all(re.fullmatch(r"\d+,\d+,[1-9]\d*", line) for line in lines)
    speed_kmh = {(a, b): kmh for a, b, kmh in (map(int, line.split(",")) for line in lines)}
    for trip in ("7.4150,43.7310;7.4301,43.7459", "7.4301,43.7459;7.4150,43.7310"):
        answer = httpx.get(f"{osrm}/route/v1/driving/{trip}?annotations=true", trust_env=False)
        leg = answer.json()["routes"][0]["legs"][0]["annotation"]
        # The first and last pair are driven only in part.
        pairs = list(zip(leg["nodes"][1:-2], leg["nodes"][2:-1], strict=True))
        assert len(pairs) > 50
        assert set(leg["datasources"]) == {1}  # 0 is the profile, and 1 the file
        expected_s = 3.6 * np.array(leg["distance"][1:-1]) / [speed_kmh[pair] for pair in pairs]
        np.testing.assert_allclose(leg["duration"][1:-1], expected_s, rtol=0.02, atol=0.11)
