// A regular octahedron, |x| + |y| + |z| <= 1. Its volume is 4 / 3.
Mesh.MeshSizeMax = 0.2; // mesh.size replaces this

x[] = {1, 0, -1, 0};
y[] = {0, 1, 0, -1};
For i In {1:4}
  Point(i) = {x[i - 1], y[i - 1], 0};
EndFor
Point(5) = {0, 0, 1};
Point(6) = {0, 0, -1};
For i In {1:4}
  Line(i) = {i, i % 4 + 1};
  Line(4 + i) = {i, 5};
  Line(8 + i) = {i, 6};
EndFor
For i In {1:4}
  Curve Loop(i) = {i, 4 + i % 4 + 1, -(4 + i)};
  Plane Surface(i) = {i};
  Curve Loop(4 + i) = {i, 8 + i % 4 + 1, -(8 + i)};
  Plane Surface(4 + i) = {4 + i};
EndFor
Surface Loop(1) = {1:8};
Volume(1) = {1};

Physical Volume("crystal") = {1};
Physical Surface("upper") = {1:4};
Physical Surface("lower") = {5:8};
