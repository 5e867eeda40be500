// A truncated pyramid: the square [-1, 1]^2 at z = 0, and half as wide at z = 1. Its volume is 7 / 3.
Mesh.MeshSizeMax = 0.2; // mesh.size replaces this

x[] = {-1, 1, 1, -1};
y[] = {-1, -1, 1, 1};
For i In {1:4}
  Point(i) = {x[i - 1], y[i - 1], 0};
  Point(4 + i) = {x[i - 1] / 2, y[i - 1] / 2, 1};
EndFor
For i In {1:4}
  Line(i) = {i, i % 4 + 1};
  Line(4 + i) = {4 + i, 4 + i % 4 + 1};
  Line(8 + i) = {i, 4 + i};
EndFor
For i In {1:4}
  Curve Loop(i) = {i, 8 + i % 4 + 1, -(4 + i), -(8 + i)};
  Plane Surface(i) = {i};
EndFor
Curve Loop(5) = {1:4};
Plane Surface(5) = {5};
Curve Loop(6) = {5:8};
Plane Surface(6) = {6};
Surface Loop(1) = {1:6};
Volume(1) = {1};

Physical Volume("body") = {1};
Physical Surface("base") = {5};
Physical Surface("top") = {6};
Physical Surface("sides") = {1:4};
