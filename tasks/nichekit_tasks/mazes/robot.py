"""Lists the robot's dimensions, as Kheperax sets them. The maze is the unit square."""

import math

START = (0.15, 0.15, math.pi / 2)  # x, y, heading
RADIUS = 0.015
WHEEL_BASE = 2 * RADIUS
ACTION_SCALE = 0.025
LASER_ANGLES = (-math.pi / 4, 0.0, math.pi / 4)
LASER_RANGE = 0.2
SENSORS = len(LASER_ANGLES) + 2  # the lasers and two bumpers
WHEELS = 2
