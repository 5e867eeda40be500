// The cross-section of a bar, 2 wide at the base, 1 at the top and 1 high. Its area is 3 / 2.
Mesh.MeshSizeMax = 0.1; // mesh.size replaces this

Point(1) = {-1, 0, 0};
Point(2) = {1, 0, 0};
Point(3) = {0.5, 1, 0};
Point(4) = {-0.5, 1, 0};
For i In {1:4}
  Line(i) = {i, i % 4 + 1};
EndFor
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};

Physical Surface("section") = {1};
Physical Curve("base") = {1};
Physical Curve("top") = {3};
Physical Curve("sides") = {2, 4};
