// A stepped shaft, in metres.
SetFactory("OpenCASCADE");
Cylinder(1) = {0, 0, 0, 0, 0, 0.4, 0.15};
Cylinder(2) = {0, 0, 0.4, 0, 0, 0.25, 0.1};
BooleanUnion{Volume{1}; Delete;}{Volume{2}; Delete;}
