SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 2, 1};
Extrude {0, 0, 0.5} { Surface{1}; Layers{2}; Recombine; }
Mesh.MeshSizeMax = 0.5;
