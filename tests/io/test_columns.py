"""Which columns of a table are its coordinates, and what the others may hold."""

import csv
import io
import json

import numpy as np
import pytest

from jaxgeom.io import FileError, read_points, read_polyhedron
from tests.io.test_readers import POINTS, each_row, saved

PLACES = [[-72, 40], [-80, 46]]


@pytest.mark.parametrize(
    "header",
    [
        "postcode,latitude,longitude",
        "code,LAT,LNG",
        "elevation,Latitude (°N),Longitude (°E)",
        "stop_sequence,stop_lat,stop_lon",
        "count,decimalLatitude,decimalLongitude",
        "lat_error,lat,long",
        "2020,lat_dd,lon_dd",
        "ALAND,INTPTLAT,INTPTLONG",
    ],
)
def test_longitude_and_latitude_are_the_coordinates(file, header):
    path = file("a.csv", f"{header}\n00417,40,-72\n88210,46,-80\n")
    points = read_points(path)
    assert (points.points.tolist(), points.unit) == ([[40, -72], [46, -80]], "deg")
    assert read_points(path, geographic=True).points.tolist() == PLACES


@pytest.mark.parametrize(
    "header",
    [
        "pos_x,pos_y,pos_z,mass",
        "X_m,Y_m,Z_m,time",
        "Easting,Northing,Elevation,Depth",
        "u,v,w,StationID",
        "u,v,w,zip",
        "u,v,w,Scalar_Intensity",
    ],
)
def test_other_numbers_are_not_coordinates(file, header):
    path = file("a.csv", f"{header}\n" + each_row("{},{},{},41{i}.5"))
    assert read_points(path).points.tolist() == POINTS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (each_row("{} {} {} 2{i}0"), "like an intensity"),
        (each_row("{} {} {} -9{i}.5 10 20 30"), "like colours"),
        (each_row("{} {} {} 0.6 0 0.8"), "like normals"),
        (each_row("00{i}7,{},{}"), "like a code"),
        ("x,y\n" + each_row("{},{},{}"), "names 2 columns, and the rows have 3"),
        ("from_lat,from_lon,to_lat,to_lon\n1,2,3,4\n", "choose two with --columns"),
        ("lat_deg,lat_min,lon_deg,lon_min\n1,2,3,4\n", "a part of an angle"),
        ("shape,area,people\nPOINT (1 2),3.5,4\n", "holds positions"),
        ('[{"at": [1, 2], "area": 3.5, "people": 4}]', "holds positions"),
        (f"x,y\n{2**60},0\n{2**60 + 1},0\n", "subtract an origin"),
        (f"[[{2**60}, 0], [{2**60 + 1}, 0]]", "subtract an origin"),
    ],
)
def test_doubtful_numbers_are_refused(file, text, message):
    with pytest.raises(FileError, match=message):
        read_points(file("a.txt", text))


@pytest.mark.parametrize("name", ["a.csv", "a.json"])
def test_huge_integer_points_are_judged_within_their_group(file, name):
    def read(*labels, **options):
        rows = [*zip([2**60, 2**60 + 100, 0], labels, strict=True)]
        lines = "x,group\n" + "".join(f"{x},{label}\n" for x, label in rows)
        return read_points(file(name, lines if name == "a.csv" else json.dumps(rows)), **options)

    with pytest.raises(FileError, match="subtract an origin"):
        read(7, 7, 8, group_by=2)
    assert read(7, 8, 8, group_by=2).points[1].tolist() == [[2**60], [0]]


def test_a_column_that_is_not_used_excuses_no_rounding(file):
    path = file("a.json", json.dumps([[2**60, 0], [2**60 + 100, 2**60]]))
    assert read_points(path).points.shape == (2, 2)
    with pytest.raises(FileError, match="subtract an origin"):
        read_points(path, columns=[1])


@pytest.mark.parametrize("name", ["a.csv", "a.json", "a.npy"])
def test_huge_integer_offsets_are_judged_within_their_group(file, name):
    def read(*labels):
        rows = np.c_[[1, -1, 1], [2**60 + 2, -(2**60), 5], labels]
        lines = "a,b,group\n" + "".join("{},{},{}\n".format(*row) for row in rows)
        body = {"a.csv": lines, "a.json": json.dumps(rows.tolist()), "a.npy": saved(np.save, rows)}
        return read_polyhedron(file(name, body[name]), group_by=3)

    with pytest.raises(FileError, match="subtract an origin"):
        read(7, 7, 8)
    assert read(7, 8, 7).b[0].tolist() == [2**60, 5]


ODD_CELLS = [
    *("", "0E0", "07Q", "1e999", "NaN", "\\N", "#N/A", "#7", "# 7", "% off", "// 3", "1,5", "1;2"),
    *("4 5 6", "7|8", "a\tb", '5" pipe', "two\nlines", "12 #4", "x", "lat", "O'Hare", "2026-01-02"),
    *("{", "begin", "Average", "POINT (1 2)", "\x1b[1m bold, by a terminal"),
]


@pytest.mark.parametrize("delimiter", ",;\t")
def test_unused_columns_may_hold_anything(file, delimiter):
    rng = np.random.default_rng(0)
    for _ in range(150):
        order = rng.permutation(6)
        rows = [[*"xyz", "note", "2020", ""]]
        rows += [[*point, *rng.choice(ODD_CELLS, 3)] for point in POINTS]
        if order[0] > 2:
            rows[1][order[0]] = "p"  # among numbers, "#7" would be a row that was commented out
        text = io.StringIO()
        csv.writer(text, delimiter=delimiter).writerows([[row[i] for i in order] for row in rows])
        found = read_points(file("a.csv", text.getvalue()))
        assert found.points.tolist() == POINTS, text.getvalue()


GAPS = {
    "a.csv": ("x,y\nNA,NA\n0,0\n,\nNaN,3\n6,8\n4,\\N\n", 4),
    "bare.tsv": ("nan\tnan\n0\t0\n\t3\n6\t8\n", 2),
    "other names.csv": ("u;v;name\nNA;NA;a\n0;0;b\n?;1,5;c\n6;8;d\n", 2),
    "rows.json": ("[[0, 0], [null, 3], null, [6, 8]]", 2),
    "records.json": (json.dumps([{"x": 0, "y": 0}, {"x": 1}, {"x": 6, "y": 8}]), 1),
}


@pytest.mark.parametrize("name", GAPS)
def test_rows_with_a_gap_are_skipped_on_request(file, name):
    path = file(name, GAPS[name][0])
    with pytest.raises(FileError, match="--skip-missing"):
        read_points(path)
    points = read_points(path, skip_missing=True)
    assert points.points.tolist() == [[0, 0], [6, 8]]
    assert points.notes[-1].startswith(f"skipped {GAPS[name][1]} row(s) with a missing coordinate")


def test_skipping_keeps_groups_and_batches_apart_and_hides_no_typo(file):
    path = file("a.csv", "g,x,y\n,,1\na,1,2\nb,3,4\na,,5\n")
    groups = read_points(path, group_by="g", skip_missing=True)
    assert (groups.labels, groups.points.tolist()) == (("a", "b"), [[[1, 2]], [[3, 4]]])
    path = file("a.npy", saved(np.save, [[[np.nan, 1], [2, 3]], [[4, 5], [6, 7]]]))
    assert read_points(path, skip_missing=True).points[:, 0].tolist() == [[2, 3], [4, 5]]
    for text, message in (("x,y\n1,2\nO.5,3\n", "'O.5'"), ("x,y\n1,\n", "every row")):
        with pytest.raises(FileError, match=message):
            read_points(file("a.csv", text), skip_missing=True)


@pytest.mark.parametrize("header", ["x,y,id", "X,Y,Z", "x1,x2,x3", "lat,lon,size", "name,y,x"])
def test_corners_are_no_polyhedron(file, header):
    path = file("a.csv", f"{header}\n-2,1,5\n2,1,5\n2,3,5\n")
    with pytest.raises(FileError, match="hold points, not rows"):
        read_polyhedron(path)
    assert read_polyhedron(path, columns="1,2").b.tolist() == [1, 1, 3]


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("x,y,lat,lon\n1,2,40,-72\n3,4,46,-80\n", None),
        ("lat,lon\n40,-72\n46,-80\n", "lat,lon"),
        ("z,y,x\n900,40,-72\n800,46,-80\n", None),
        ("-72,40\n-80,46\n", None),
        ("40,-72,5\n46,-80,6\n", "2,1"),
    ],
)
def test_on_the_globe_longitude_comes_first(file, text, columns):
    points = read_points(file("a.csv", text), columns=columns, geographic=True)
    assert (points.points.tolist(), points.unit) == (PLACES, "deg")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("40,-120\n", "-120 is no latitude"),
        ("x,y\n5e5,4\n", "no longitude"),
        ("1,2,3", "name the two"),
    ],
)
def test_what_cannot_be_on_the_globe_is_refused(file, text, message):
    with pytest.raises(FileError, match=message):
        read_points(file("a.csv", text), geographic=True)
