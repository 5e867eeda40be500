// Cross-section of an electric furnace, in metres: a stepped steel die on two piers, under and over four heaters.
SetFactory("OpenCASCADE");
Mesh.MeshSizeMax = 0.025; // mesh.size replaces this

// Each rectangle is its lower left corner, its width and its height.
Rectangle(1) = {-0.55, 0, 0, 1.1, 0.66};     // casing
Rectangle(2) = {-0.45, 0.08, 0, 0.9, 0.48};  // lining
Rectangle(3) = {-0.41, 0.12, 0, 0.82, 0.4};  // chamber
Rectangle(4) = {-0.24, 0.12, 0, 0.06, 0.12}; // piers
Rectangle(5) = {0.18, 0.12, 0, 0.06, 0.12};
Rectangle(6) = {-0.3, 0.24, 0, 0.6, 0.07};   // the die's plate and its head
Rectangle(7) = {-0.3, 0.31, 0, 0.22, 0.07};
Rectangle(8) = {-0.37, 0.46, 0, 0.2, 0.03};  // heaters, each of 0.006 m^2
Rectangle(9) = {-0.1, 0.46, 0, 0.2, 0.03};
Rectangle(10) = {0.17, 0.46, 0, 0.2, 0.03};
Rectangle(11) = {-0.1, 0.15, 0, 0.2, 0.03};

BooleanUnion(12) = {Surface{6}; Delete;}{Surface{7}; Delete;};
BooleanDifference(13) = {Surface{1}; Delete;}{Surface{2};};
BooleanDifference(14) = {Surface{2}; Delete;}{Surface{3};};
chamber[] = BooleanDifference{Surface{3}; Delete;}{Surface{4, 5, 8:12};};
Coherence;

Physical Surface("insulation") = {13};
Physical Surface("brick") = {4, 5, 14};
Physical Surface("chamber") = {chamber[]};
Physical Surface("steel") = {12};
Physical Surface("heaters") = {8:11};
Physical Surface("left") = {8};
Physical Surface("middle") = {9};
Physical Surface("right") = {10};
Physical Surface("floor") = {11};
