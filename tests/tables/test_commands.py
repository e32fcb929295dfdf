"""The reading flags and the report, through a real command."""

from typer.testing import CliRunner

from roadmirror.cli import create_cli


def test_flags_settle_a_spreadsheet_export_and_the_drops_are_reported(tmp_path, town, town_store):
    def predict(name, content, *flags):
        (tmp_path / name).write_bytes(content)
        out = tmp_path / f"from-{name}"
        paths = ["--observations", tmp_path / name, "--store", town_store, "--out", out]
        times = ["--start", "2024-04-02T08:00", "--end", "2024-04-02T08:10"]
        result = CliRunner().invoke(create_cli(), ["predict", *map(str, paths), *times, *flags])
        assert result.exit_code == 0, result.exception
        return out.read_text(), result.stderr

    segment = town.ids[0]
    clean = f"segment_id,timestamp,speed_kmh\n{segment},2024-04-02T06:01:00Z,7.5\n"
    saved = f"Straße;Time;Speed\r\n{segment};02.04.2024 08:01;7,5\r\n[b];02.04.2024 08:01;9\r\n"
    flags = "--column segment_id=Straße --speed-unit kmh --date-order dmy --text-encoding cp850"
    expected, _ = predict("clean.csv", clean.encode())
    found, messages = predict("saved.csv", saved.encode("cp850"), *flags.split())
    assert "observed" in expected
    assert found == expected
    assert "Dropped 1 row: unknown_segment" in messages
    assert "saved.csv, row 3: The network has no segment '[b]'" in messages
