// Half of a round optical wedge, in metres: 160 mm across, 45 mm thick at x = -0.08 and 15 mm at x = 0.08.
// It is cut along its plane of symmetry, y = 0.
SetFactory("OpenCASCADE");
Mesh.MeshSizeMax = 0.009; // mesh.size replaces this

Cylinder(1) = {0, 0, 0, 0, 0, 0.06, 0.08, Pi};
Box(2) = {-0.1, -0.1, 0.03, 0.2, 0.2, 0.1};
Rotate {{0, 1, 0}, {0, 0, 0.03}, Atan(0.03 / 0.16)} { Volume{2}; }
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};

base[] = Surface In BoundingBox{-1, -1, -0.001, 1, 1, 0.001};
top[] = Surface In BoundingBox{-1, -1, 0.001, 1, 1, 1};
cut[] = Surface In BoundingBox{-1, -0.001, -1, 1, 0.001, 1};
rim[] = Surface{:};
rim[] -= {base[], top[], cut[]};

Physical Volume("glass") = {3};
Physical Surface("base") = {base[]};
Physical Surface("top") = {top[]};
Physical Surface("rim") = {rim[]};
