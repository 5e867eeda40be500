// A right triangle of sides 4, 3 and 5, each a thin plate of its own.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, -0.1, 0, 4, 0.1};
Rectangle(2) = {-0.1, 1e-6, 0, 0.1, 3};
Point(101) = {4, 1e-6, 0};
Point(102) = {1e-6, 3, 0};
Point(103) = {0.06, 3.08, 0};
Point(104) = {4.06, 0.08, 0};
For i In {0:3}
  Line(101 + i) = {101 + i, 101 + (i + 1) % 4};
EndFor
Curve Loop(101) = {101:104};
Plane Surface(3) = {101};
Physical Surface("plates") = {1, 2, 3};
Physical Curve("four") = {3};
Physical Curve("three") = {6};
Physical Curve("five") = {101};
