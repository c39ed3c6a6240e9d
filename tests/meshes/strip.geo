// A rectangle with no physical groups. Mesh with: gmsh -2 strip.geo -format msh22 or msh41 [-bin]
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 2, 1};
MeshSize{:} = 0.6;
