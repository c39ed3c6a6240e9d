// A box with two tunnels, meshed as coarsely as it can be. Mesh with: gmsh -3 tunnels.geo
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 2, 1, 1};
Box(2) = {0.25, 0.25, 0, 0.5, 0.5, 1};
Box(3) = {1.25, 0.25, 0, 0.5, 0.5, 1};
BooleanDifference(4) = {Volume{1}; Delete;}{Volume{2, 3}; Delete;};
Transfinite Curve{:} = 2;
MeshSize{:} = 2;
Physical Volume("box", 1) = {4};
