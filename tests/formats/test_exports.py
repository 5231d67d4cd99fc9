"""Glucose monitors' exports. The layouts are the makers'; the readings are made up."""

import json

import pytest

from driftline.cli.reading import InputFile
from driftline.formats.files.reader import read_rows
from driftline.formats.files.text import TextSource
from driftline.formats.records import Fields
from driftline.models import create_model
from driftline.runtime.config.plan import parse_config
from support.files import decoded

TIMES = ["2024-03-04T23:55:00", "2024-03-05T00:00:00", "2024-03-05T00:05:00"]
EXPORTS = {
    "clarity": """Index,Timestamp (YYYY-MM-DDThh:mm:ss),Event Type,Event Subtype,Glucose Value (mg/dL),Carbs
1,,FirstName
2,,Alert,High,250,
3,2024-03-04T23:55:00,EGV,,90,
4,2024-03-04T23:57:00,Calibration,,140,
5,2024-03-05T00:00:00,EGV,,72,
6,2024-03-05T00:05:00,EGV,Low,Low,
7,2024-03-05T00:06:00,Carbs,,,15
""",
    "clarity, German": """"Index";"Ereignisart";"Zeitstempel (JJJJ-MM-TTThh:mm:ss)";"Glukosewert (mmol/l)"
"1";"EGV";"2024-03-04T23:55:00";"5,0"
"2";"Kalibrierung";"2024-03-04T23:57:00";"7,7"
"3";"EGV";"2024-03-05T00:00:00";"4,0"
"4";"EGV";"2024-03-05T00:05:00";"Niedrig"
""",
    "libreview": """Patient report,Generated on,03-06-2024 10:00 AM UTC
A Name,01-01-1980
Device,Serial Number,Device Timestamp,Record Type,Scan Glucose mg/dL,Historic Glucose mg/dL
Libre,B,03-05-2024 12:05 AM,0,,40
Libre,A,03-04-2024 11:55 PM,0,,90
Libre,A,03-05-2024 12:00 AM,0,,72
Libre,A,03-04-2024 11:58 PM,1,85,
""",
    "libreview, French": """Données de glycémie
Appareil,Horodatage de l'appareil,Type d'enregistrement,Historique de la glycémie mmol/L
Libre,04-03-2024 23:55,0,"5,0"
Libre,05-03-2024 00:00,0,"4,0"
Libre,05-03-2024 00:05,0,"2,2"
""".encode("cp1252"),
    "carelink": """Last Name;First Name;Start Date
"A";"B";"01.03.2024 00:00:00"

-------;MiniMed;Pump
Index;Date;Time;BG Reading (mmol/L);Sensor Calibration BG (mmol/L);Sensor Glucose (mmol/L);ISIG Value
0,0;2024/03/04;23:57:00;7,5;;;

-------;MiniMed;Sensor
Index;Date;Time;Sensor Glucose (mmol/L);ISIG Value
1,0;2024/03/05;00:05:00;2,2;8,5
2,0;2024/03/05;00:00:00;4,0;15,5
3,0;2024/03/04;23:55:00;5,0;19,5
""",
    "nightscout": json.dumps(
        [{"type": "cal", "slope": 900, "date": 1709597000000}]
        + [
            {"type": "sgv", "sgv": sgv, "dateString": f"{TIMES[i]}Z"}
            for i, sgv in [(2, 39), (0, 90), (1, 72)]
        ]
    ),
    "nightscout, CSV": "date,sgv\n1709597100000,39\n1709596800000,72\n1709596500000,90\n",
}


@pytest.mark.parametrize(("unit", "values"), [("mg/dL", [90, 72, 40]), ("mmol/L", [5, 4, 2.2])])
@pytest.mark.parametrize("name", EXPORTS)
def test_an_export_gives_its_sensor_readings_oldest_first(tmp_path, name, unit, values):
    expected = [("default", time, value) for time, value in zip(TIMES, values, strict=True)]
    assert decoded(tmp_path, EXPORTS[name], "glucose", {"unit": unit}) == (expected, [])


def test_an_error_code_is_reported_and_is_no_reading(tmp_path):
    good, bad = decoded(tmp_path, EXPORTS["clarity"].replace(",72,", ",5,"), "glucose")
    assert (len(good), bad) == (2, [(6, "5 mg/dL is an error code, not a reading")])


def test_raw_mode_gets_the_current_and_the_meter(tmp_path):
    (path := tmp_path / "export.csv").write_text(EXPORTS["carelink"])
    rows = list(read_rows(TextSource(str(path)), Fields(), create_model("glucose", {"mode": "raw"})))
    assert [row.message.get("isig") or row.message["fingerstick"] for row in rows] == [19.5, 135, 15.5, 8.5]


def test_the_unit_reaches_the_model_unless_the_user_set_one(tmp_path):
    (path := tmp_path / "export.csv").write_text(EXPORTS["carelink"])
    assert InputFile(str(path), Fields()).model("glucose", None, None)[0].unit == "mmol/L"
    assert InputFile(str(path), Fields()).model("glucose", ["unit=mg/dL"], None)[0].unit == "mg/dL"
    config = parse_config({"pipeline": [{"name": "p", "model": "glucose", "input": path.name}]}, tmp_path)
    assert config.plans[0].model.unit == "mmol/L"


def test_a_repeated_hour_is_placed_by_the_zone_or_else_announced(tmp_path, caplog):
    clocks = ["01:30", "01:45", "01:00", "01:15"]
    content = "Device Timestamp,Record Type,Historic Glucose mg/dL\n"
    content += "".join(f"2023-11-05 {clock},0,{100 + i}\n" for i, clock in enumerate(clocks))
    good, _ = decoded(tmp_path, content, "glucose", timezone="America/New_York")
    assert [(time[11:16], value) for _, time, value in good] == [
        ("05:30", 100),
        ("05:45", 101),
        ("06:00", 102),
        ("06:15", 103),
    ]
    assert not caplog.text
    decoded(tmp_path, content, "glucose")
    assert "line 4" in caplog.text and "--timezone" in caplog.text


@pytest.mark.parametrize(("day", "announced"), [("2023-11-05", True), ("2023-11-06", False)])
def test_an_hour_that_the_export_has_already_shuffled_is_announced(tmp_path, caplog, day, announced):
    content = "Date,Time,Sensor Glucose (mg/dL)\n"
    content += "".join(f"{day},{clock},100\n" for clock in ["00:55", "01:00", "01:00", "01:05", "01:05"])
    assert len(decoded(tmp_path, content, "glucose")[0]) == 5
    assert ("--timezone" in caplog.text) == announced


LIBRE = "Device Timestamp,Record Type,Historic Glucose mg/dL\n", "2024-03-04 10:{:02},0,{}\n"
CARELINK = "Date,Time,Sensor Glucose (mg/dL)\n", "2024-03-04,10:{:02},{}\n"


@pytest.mark.parametrize(
    ("layout", "values", "settings", "limits"),
    [
        (LIBRE, [100, 400], [], (40, 500)),
        (LIBRE, [400, 400, 400, 430], [], (40, 500)),
        (LIBRE, [100], ["unit=mmol/L"], (2.2, 27.8)),
        (LIBRE, [100], ["sensor_max=450"], (40, 450)),
        (LIBRE, [390, 400, 400, 400], [], (40, 400)),
        (CARELINK, [60, 50, 50, 50], [], (50, 400)),
        (CARELINK, [50, 50, 50, 45], [], (40, 400)),
    ],
)
def test_the_sensors_range_comes_from_its_export(tmp_path, layout, values, settings, limits):
    rows = (layout[1].format(*each) for each in enumerate(values))
    (path := tmp_path / "export.csv").write_text(layout[0] + "".join(rows))
    levels = InputFile(str(path), Fields()).model("glucose", settings, None)[0].levels()
    assert (levels["sensor_min"], levels["sensor_max"]) == limits


@pytest.mark.parametrize(
    "content",
    [
        '"2024-03-20T08:00:00.000Z"\t1710921600000\t126\t"NOT COMPUTABLE"\t"a|b"\r\n',
        "\n,1710921600000,126,,\n",
        '{"sgv": {"$numberInt": "126"}, "date": {"$numberDouble": "1.7109216E+12"}}\n',
        '{"sgv": 126, "date": {"$date": {"$numberLong": "1710921600000"}}}\n',
        '{"sgv": 7, "units": "mmol/L", "date": 1710921600000}\n',
        '{"sgv": 126, "units": "mmol", "date": 1710921600000}\n',
        "date,sgv,units\n1710921600000,7.0,mmol\n",
    ],
)
def test_nightscouts_other_layouts_and_units(tmp_path, content):
    assert decoded(tmp_path, content, "glucose") == ([("default", "2024-03-20T08:00:00", 126)], [])
