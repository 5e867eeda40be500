// Two layers with a gap between them, in 1D.
Point(1) = {0.05, 0, 0};
Point(2) = {0.1, 0, 0};
Point(3) = {0.2, 0, 0};
Point(4) = {0.25, 0, 0};
Line(1) = {1, 2};
Line(2) = {3, 4};
Physical Curve("layers") = {1, 2};
Physical Point("face") = {2};
Physical Point("lining") = {3};
