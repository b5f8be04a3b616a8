"""A meshed .raw grid with two areas, for the tests of PSS/E's lists."""

import ciflow
from tests.adapters.psse.files import SLACK, SOURCE, raw, saved

GRID = raw(
    bus=[
        SLACK,
        "2,'TWIN',230.0,2,1,1,2",
        "3,'NORTH END',230.0,1,1,2,2",
        "4,'TWIN',115.0,1,2,2,1",
        "5,'L'ISLE',115.0,2,2,3,1,1.0,0.0,1.07,0.93",
    ],
    load=["3,'A',1,1,1,40,10", "3,'B',1,1,1,20,20", "4,'1',1,2,1,50,20"],
    shunt=["3,'A',1,0,8", "3,'B',1,1,4"],
    gen=[
        SOURCE,
        "2,'1',30,0,99,-99,1.01",
        "2,'2',10,0,99,-99,1.01",
        "5,'1',20,0,99,-99,1.0",
        "5,'2',15,0,99,-99,1.0,0,100,0,1,0,0,1,0",
    ],
    line=[
        "1,2,'1',0.01,0.1,0,90",
        "1,3,'1',0.01,0.11,0,90",
        "3,1,'2',0.01,0.12,0,90",
        "2,3,'1',0.01,0.13,0,90",
        "3,4,'1',0.01,0.14,0,90",
        "4,5,'1',0.01,0.15,0,90",
        "2,5,'1',0.01,0.16,0,90,0,0,0,0,0,0,0",
    ],
    trafo=[
        "1,4,5,'T',1,1,1,0,0,2,'THREE',1",
        "0.01,0.2,100,0.01,0.25,100,0.01,0.3,100,1.0,0",
        *["1.0,0,0,80"] * 3,
    ],
    switched=["3,0,0,1,1.05,0.98,0,100,'',10,2,5"],
)
SUBSYSTEMS = """/PSS(R)E 35
SUBSYSTEM 'West side'
 AREA 1
END
SYSTEM JOINED
 JOIN 'G'
  ZONE 2
  ZONE 3
  KVRANGE 100 200
 END
 BUS 1
END
SUBSYSTEM SHORT BUSES 2 5 SKIP BUS 4 END
SUBSYSTEM BAD
 SCALE ALL LOAD
END
END
"""


def loaded(folder, text=GRID):
    return ciflow.load(saved(folder, text))
