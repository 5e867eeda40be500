// A laminate on its tool, through the thickness.
Point(1) = {0, 0, 0};
Point(2) = {0.02, 0, 0};
Point(3) = {0.05, 0, 0};
Line(1) = {1, 2};
Line(2) = {2, 3};
Physical Curve("tool") = {1};
Physical Curve("laminate") = {2};
Physical Point("below") = {1};
Physical Point("above") = {3};
