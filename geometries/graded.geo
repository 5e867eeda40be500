// A convex pentagon whose cells are 30 times smaller at the origin than at the other corners.
// Its area is 7 / 8.

// mesh.size arrives as Mesh.MeshSizeMax, which is otherwise 1e22.
coarse = Mesh.MeshSizeMax < 1e21 ? Mesh.MeshSizeMax : 0.1;

Point(1) = {0, 0, 0, coarse / 30};
Point(2) = {1, 0, 0, coarse};
Point(3) = {1, 0.5, 0, coarse};
Point(4) = {0.5, 1, 0, coarse};
Point(5) = {0, 1, 0, coarse};
For i In {1:5}
  Line(i) = {i, i % 5 + 1};
EndFor
Curve Loop(1) = {1:5};
Plane Surface(1) = {1};

Physical Surface("plate") = {1};
Physical Curve("rim") = {1:5};
