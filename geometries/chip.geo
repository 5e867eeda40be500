// Half the section of a round chip on a heat spreader, in metres. x is the radius.
SetFactory("OpenCASCADE");
Mesh.MeshSizeMax = 0.0005; // mesh.size replaces this

Rectangle(1) = {0, 0, 0, 0.015, 0.003};
Rectangle(2) = {0, 0.003, 0, 0.005, 0.001};
Coherence;

e = 1e-6;
Physical Surface("spreader") = {1};
Physical Surface("chip") = {2};
Physical Curve("sink") = Curve In BoundingBox{-e, -e, -e, 0.015 + e, e, e};
