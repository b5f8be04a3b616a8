"""Small .raw files of version 33, from the lines of their sections."""

import numpy as np

import ciflow

SECTIONS = (
    *("bus", "load", "shunt", "gen", "line", "trafo", "area", "dc", "vsc", "correction"),
    *("multi_dc", "sections", "zone", "transfer", "owner", "facts", "switched", "gne", "machine"),
)
SLACK = "1,'HV',230.0,3,1,1,1,1.0,0.0"
SOURCE = "1,'G',0,0,999,-999,1.02"
V1 = 1.02


def raw(**given):
    """Unless they are given: the slack 1, bus 2, and a line of j0.1 pu between them."""
    line = [] if "trafo" in given else ["1,2,'1',0,0.1"]
    given = {"bus": [SLACK, "2,'LV',115.0,1"], "gen": [SOURCE], "line": line} | given
    assert given.keys() <= set(SECTIONS)
    body = [line for name in SECTIONS for line in (*given.get(name, ()), "0")]
    return "\n".join(["0, 100.0, 33, 0, 1, 60.0 / a header", "A title", "", *body, "Q", ""])


def saved(folder, content, name="grid.raw"):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def solved(folder, text, **options):
    return ciflow.solve(saved(folder, text), tolerance=1e-11, **options)


def at_the_end_of(z, power):
    """The voltage behind an impedance from the slack, for a load that depends on the magnitude."""
    v = complex(V1)
    for _ in range(200):
        v = V1 - z * np.conj(power(abs(v)) / v)
    return v


EVERYTHING = raw(
    bus=[
        SLACK,
        "2,'Zürich/Süd, 2',115.0,1,1,1,1,1.0,0.0,1.08,0.92",
        "30,'L'ISLE',13.8,2,2",
        "4,'D',115.0,1,2",
        "5,'E',115.0,1,2",
    ],
    load=["2,'A',1,1,1,10,5,3,2,4,-1", "4,'1',1,2,1,30,10", "5,'1',1,2,1,5.5,1"],
    shunt=["2,'S',1,1,5"],
    gen=[SOURCE, "30,'U1',10,0,50,-50,1.03,4,100,0,1,0,0,1,1,100,90,0"],
    line=["2,-4,'BC',0.01,0.1,0.02,100,0,0,0.001,0.02,0.003,0.04", "4,5,'Z',0,0"],
    trafo=[
        "1,2,0,'T',2,3,2,20000,0.005,2,'MAIN',1",
        "50000,0.1,50",
        "241.5,220,0,80,0,0,1,-2,253,207,1.03,1.01,17",
        "112.0,110",
        "1,4,30,'U',3,2,1,0.001,-0.002,2,'THREE',1",
        "0.01,0.1,50,0.01,0.05,20,0.01,0.15,20,1.0,0",
        "1.02,220,2,80",
        "0.99,0,0,70",
        "1.0,13.2,30,60",
    ],
    dc=[
        "'DC',1,5,20,200,0,1.5,0.1,'I',0,20,1",
        "1,2,20,5,0.1,3,230,0.4,1.0,1.1,0.9,0.00625,0,0,0,'1',0",
        "2,2,22,18,0.1,3,115,0.8,1.0,1.1,0.9,0.00625,0,0,0,'1',0",
    ],
    switched=["5,0,0,1,1.05,0.98,0,100,'',10,2,-10,3,5"],
)
