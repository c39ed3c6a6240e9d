// An L-shaped plate with three holes, and a vertex at the load. Mesh with: gmsh -2 plate.geo
SetFactory("OpenCASCADE");
x[] = {0, 1, 1, 0.5, 0.5, 0};
y[] = {0, 0, 0.5, 0.5, 1, 1};
For i In {0:5}
  Point(1 + i) = {x[i], y[i], 0};
EndFor
For i In {0:5}
  Line(1 + i) = {1 + i, 1 + (i + 1) % 6};
EndFor
Curve Loop(1) = {1:6};

// Octagonal holes, symmetric about y = x.
cx[] = {0.25, 0.8, 0.2};
cy[] = {0.25, 0.2, 0.8};
For h In {0:2}
  first = 10 * (h + 1);
  For i In {0:7}
    Point(first + i) = {cx[h] + 0.08 * Cos(i * Pi / 4), cy[h] + 0.08 * Sin(i * Pi / 4), 0};
  EndFor
  For i In {0:7}
    Line(first + i) = {first + i, first + (i + 1) % 8};
  EndFor
  Curve Loop(2 + h) = {first:first + 7};
EndFor
Plane Surface(1) = {1:4};
Point(50) = {0.66, 0.33, 0};
Point{50} In Surface{1};
MeshSize{:} = 0.07;
Physical Curve("horizontal", 1) = {1, 3, 5};
Physical Curve("vertical", 2) = {2, 4, 6};
Physical Curve("holes", 3) = {10:17, 20:27, 30:37};
Physical Surface("plate", 1) = {1};
