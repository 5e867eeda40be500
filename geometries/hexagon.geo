// A regular hexagon with its corners on the unit circle. Its area is 3 sqrt(3) / 2.
Mesh.MeshSizeMax = 0.1; // mesh.size replaces this

For i In {1:6}
  Point(i) = {Cos((i - 1) * Pi / 3), Sin((i - 1) * Pi / 3), 0};
EndFor
For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor
Curve Loop(1) = {1:6};
Plane Surface(1) = {1};

Physical Surface("plate") = {1};
Physical Curve("rim") = {1:6};
