// An invented basin with a headland and an island.
//   gmsh -2 bay.geo -o bay.msh
x[] = {0.10, 0.50, 0.90, 1.00, 0.84, 1.00, 0.85, 0.45, 0.08, 0.00, 0.07, 0.00};
y[] = {0.08, 0.00, 0.15, 0.55, 0.95, 1.40, 1.88, 2.00, 1.85, 1.40, 0.95, 0.50};
For k In {0:11}
  Point(k + 1) = {x[k], y[k], 0, 0.09 + 0.04 * x[k]};
EndFor
Point(13) = {0.70, 1.40, 0, 0.09};
Point(14) = {0.72, 1.56, 0, 0.09};
Point(15) = {0.58, 1.58, 0, 0.09};
Point(16) = {0.56, 1.44, 0, 0.09};
Spline(1) = {1:12, 1};
Spline(2) = {13:16, 13};
Curve Loop(1) = {1};
Curve Loop(2) = {2};
Plane Surface(1) = {1, 2};
Physical Curve("coast", 1) = {1};
Physical Curve("island", 2) = {2};
Physical Surface("water", 10) = {1};
