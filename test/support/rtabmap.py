"""Write RTAB-Map databases of simulated worlds, with the columns that mac_ros has to know."""

import sqlite3
from contextlib import closing

import numpy as np
from scipy.spatial.transform import Rotation

START = 1_700_000_000.25
# By version: the columns of a link's noise.
NOISE = {
    "0.21.12": "information_matrix BLOB",
    "0.11.8": "rot_variance FLOAT, trans_variance FLOAT",
    "0.7.4": "variance FLOAT",
}


def matrix_of(pose):
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = Rotation.from_quat(pose[3:]).as_matrix(), pose[:3]
    return matrix


def blob(matrix):
    return matrix[:3].astype("<f4").tobytes()


def write_database(path, world, version="0.21.12", parameters="", both_ways=True):
    """Nodes count from 1 through all sessions, a second apart. Odometry's κ is 40,000 in 2D."""
    keys = world.truth.keys.tolist()
    node = {key: number for number, key in enumerate(keys, 1)}
    with closing(sqlite3.connect(path)) as database, database:
        database.executescript(f"""
            CREATE TABLE Node (id INTEGER PRIMARY KEY, map_id, weight, stamp FLOAT, pose BLOB);
            CREATE TABLE Link (from_id, to_id, type, {NOISE[version]}, transform BLOB);
            CREATE TABLE Info (parameters TEXT);
            CREATE TABLE Admin (version TEXT, opt_poses BLOB);
            CREATE TABLE Data (id INTEGER PRIMARY KEY, image BLOB);
            INSERT INTO Admin VALUES ('{version}', x'0102');
            INSERT INTO Info VALUES ('{parameters}');
            INSERT INTO Data VALUES (1, randomblob(20000));
        """)
        for key, pose in zip(keys, world.truth.poses, strict=True):
            row = node[key], key >> 48, 0, START + node[key], blob(matrix_of(pose))
            database.execute("INSERT INTO Node VALUES (?, ?, ?, ?, ?)", row)
        for edge in world.edges:
            ends, closure = (node[int(edge["source"])], node[int(edge["target"])]), edge["closure"]
            information = np.diag([50.0] * 3 + [200] * 3 if closure else [1e4, 1e4, 1, 1, 1, 4e4])
            noise = {"0.21.12": [information.tobytes()], "0.11.8": [0.005, 0.02], "0.7.4": [0.01]}
            motion = matrix_of(edge["pose"])
            for (a, b), a_T_b in [(ends, motion), (ends[::-1], np.linalg.inv(motion))]:
                if both_ways or a > b:
                    row = a, b, int(closure), *noise[version], blob(a_T_b)
                    database.execute(f"INSERT INTO Link VALUES ({','.join('?' * len(row))})", row)
    return path


def execute(path, statement, *values):
    with closing(sqlite3.connect(path)) as database, database:
        return database.execute(statement, values).fetchall()


def add_link(path, source, target, kind, transform=None, information=None):
    transform = blob(np.eye(4)) if transform is None else transform
    information = (np.eye(6) * 9 if information is None else information).tobytes()
    row = source, target, kind, information, transform
    execute(path, "INSERT INTO Link VALUES (?, ?, ?, ?, ?)", *row)


def contents(path):
    """Every row of every table, and the schema."""
    tables = [
        name for (name,) in execute(path, "SELECT name FROM sqlite_master WHERE type='table'")
    ]
    return {name: execute(path, f"SELECT * FROM {name}") for name in [*tables, "sqlite_master"]}
