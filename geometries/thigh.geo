// Cross-section of a thigh with a tumour, in metres.
SetFactory("OpenCASCADE");
Mesh.MeshSizeMax = 0.004; // mesh.size replaces this

Disk(1) = {0, 0, 0, 0.08};                // skin
Disk(2) = {0, 0, 0, 0.072};               // muscle
Disk(3) = {-0.012, -0.022, 0, 0.014};     // femur
Disk(4) = {0.004, 0.036, 0, 0.027, 0.022}; // the tumour with a margin of 6 mm
Disk(5) = {0.004, 0.036, 0, 0.021, 0.016}; // tumour
Disk(6) = {0.041, 0.024, 0, 0.005};       // artery

BooleanDifference(7) = {Surface{1}; Delete;}{Surface{2};};
BooleanDifference(8) = {Surface{2}; Delete;}{Surface{3, 4, 6};};
BooleanDifference(9) = {Surface{4}; Delete;}{Surface{5};};
Coherence;

Physical Surface("fat") = {7};
Physical Surface("muscle") = {8, 9};
Physical Surface("bone") = {3};
Physical Surface("artery") = {6};
Physical Surface("tumour") = {5};
Physical Surface("margin") = {9};
Physical Surface("healthy") = {3, 6, 7, 8};
