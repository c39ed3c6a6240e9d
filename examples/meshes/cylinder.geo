// The duct of Schäfer and Turek's benchmark 3D-1Z, with a cylinder across it. Mesh with: gmsh -3 cylinder.geo
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 2.5, 0.41, 0.41};
Cylinder(2) = {0.5, 0.2, 0, 0, 0, 0.41, 0.05};
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};
Field[1] = MathEval;
Field[1].F = "Min(0.12, 0.007 + 0.22 * Sqrt((x - 0.5)^2 + (y - 0.2)^2))";
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
inflow() = Surface In BoundingBox{-0.01, -1, -1, 0.01, 1, 1};
outflow() = Surface In BoundingBox{2.49, -1, -1, 2.51, 1, 1};
cylinder() = Surface In BoundingBox{0.44, 0.14, -1, 0.56, 0.26, 1};
walls() = Surface{:};
walls() -= {inflow(), outflow(), cylinder()};
Physical Surface("inflow", 1) = {inflow()};
Physical Surface("outflow", 2) = {outflow()};
Physical Surface("walls", 3) = {walls()};
Physical Surface("cylinder", 4) = {cylinder()};
Physical Volume("fluid", 1) = {3};
