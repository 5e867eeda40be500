// A quarter of a vacuum furnace's hot zone, cut at x = 0 and y = 0. Metres. The vacuum is not meshed.
SetFactory("OpenCASCADE");
// Graphite felt, 40 mm thick.
Box(1) = {0, 0, -0.04, 0.34, 0.30, 0.58};
Box(2) = {0, 0, 0, 0.30, 0.26, 0.50};
BooleanDifference(3) = { Volume{1}; Delete; }{ Volume{2}; Delete; };
// Graphite heating elements in three zones.
Box(11) = {0.04, 0, 0.46, 0.16, 0.22, 0.008};
Box(12) = {0.265, 0, 0.13, 0.008, 0.22, 0.24};
Box(13) = {0.04, 0, 0.032, 0.16, 0.22, 0.008};
// The load: a thick die, a thin plate above it, and a roll beside it. Their supports are left out.
Box(21) = {0, 0, 0.12, 0.09, 0.15, 0.13};
Box(22) = {0, 0, 0.31, 0.16, 0.17, 0.025};
Cylinder(23) = {0.175, 0, 0.19, 0, 0.18, 0, 0.04};

Physical Volume("felt") = {3};
Physical Volume("top") = {11};
Physical Volume("side") = {12};
Physical Volume("bottom") = {13};
Physical Volume("die") = {21};
Physical Volume("plate") = {22};
Physical Volume("roll") = {23};

e = 1e-4;
cuts() = Surface In BoundingBox{-e, -1, -1, e, 1, 1};
cuts() += Surface In BoundingBox{-1, -e, -1, 1, e, 1};
elements() = Abs(Boundary{ Volume{11:13}; });
load() = Abs(Boundary{ Volume{21:23}; });
lining() = Surface In BoundingBox{-e, -e, -e, 0.30 + e, 0.26 + e, 0.50 + e};
casing() = Surface{:};
casing() -= {lining(), cuts()};
lining() -= {elements(), load()};
elements() -= {cuts()};
load() -= {cuts()};
Physical Surface("elements") = {elements()};
Physical Surface("load") = {load()};
Physical Surface("lining") = {lining()};
Physical Surface("casing") = {casing()};
Mesh.MeshSizeFromCurvature = 16;
