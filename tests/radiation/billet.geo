// The upper half of a round billet in a can: its half section, or with solid = 1 a quarter of it in 3D.
SetFactory("OpenCASCADE");
DefineConstant[solid = 0];
e = 1e-4;
If (solid)
  Cylinder(1) = {0, 0, 0, 0, 0.06, 0, 0.05};
  Cylinder(2) = {0, 0, 0, 0, 0.10, 0, 0.09};
  Cylinder(3) = {0, 0, 0, 0, 0.12, 0, 0.11};
  BooleanDifference(4) = { Volume{3}; Delete; }{ Volume{2}; Delete; };
  Box(5) = {0, 0, 0, 1, 1, 1};
  BooleanIntersection(6) = { Volume{1}; Delete; }{ Volume{5}; };
  BooleanIntersection(7) = { Volume{4}; Delete; }{ Volume{5}; Delete; };
  face() = Surface In BoundingBox{-e, -e, -e, 0.05 + e, 0.06 + e, 0.05 + e};
  lining() = Surface In BoundingBox{-e, -e, -e, 0.09 + e, 0.10 + e, 0.09 + e};
  lining() -= {face()};
  Physical Volume("billet") = {6};
  Physical Volume("can") = {7};
  Physical Surface("face") = {face()};
  Physical Surface("lining") = {lining()};
  Physical Surface("lid") = Surface In BoundingBox{-e, 0.12 - e, -e, 1, 1, 1};
Else
  Rectangle(1) = {0, 0, 0, 0.05, 0.06};
  Rectangle(2) = {0, 0, 0, 0.09, 0.10};
  Rectangle(3) = {0, 0, 0, 0.11, 0.12};
  BooleanDifference(4) = { Surface{3}; Delete; }{ Surface{2}; Delete; };
  face() = Curve In BoundingBox{-e, -e, -e, 0.05 + e, 0.06 + e, e};
  lining() = Curve In BoundingBox{-e, -e, -e, 0.09 + e, 0.10 + e, e};
  lining() -= {face()};
  Physical Surface("billet") = {1};
  Physical Surface("can") = {4};
  Physical Curve("face") = {face()};
  Physical Curve("lining") = {lining()};
  Physical Curve("lid") = Curve In BoundingBox{-e, 0.12 - e, -e, 1, 1, e};
EndIf
