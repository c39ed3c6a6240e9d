// A square duct with five spheres in it. Mesh with: gmsh -3 spheres.geo, and -clscale 0.5 for eight times the cells.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 3, 1, 1};
Sphere(2) = {0.6, 0.35, 0.5, 0.22};
Sphere(3) = {1.05, 0.7, 0.45, 0.2};
Sphere(4) = {1.5, 0.3, 0.55, 0.18};
Sphere(5) = {1.9, 0.65, 0.5, 0.25};
Sphere(6) = {2.4, 0.3, 0.45, 0.2};
BooleanDifference(7) = {Volume{1}; Delete;}{Volume{2:6}; Delete;};
MeshSize{:} = 0.078;
Physical Volume("fluid", 1) = {7};
