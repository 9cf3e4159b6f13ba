// A chip under a finned heat sink, in centimetres. `gmsh -2 -format msh22 heat_sink.geo` makes the mesh.
h = 0.35;
Point(1) = {0, 0, 0, h};     Point(2) = {4, 0, 0, h};     Point(3) = {4, 0.4, 0, h};   Point(4) = {3, 0.4, 0, h};
Point(5) = {1, 0.4, 0, h};   Point(6) = {0, 0.4, 0, h};   Point(7) = {3, 0.8, 0, h};   Point(8) = {1, 0.8, 0, h};
Point(9) = {3, 2.4, 0, h};   Point(10) = {2.4, 2.4, 0, h}; Point(11) = {2.4, 1.3, 0, h};
Point(12) = {1.6, 1.3, 0, h}; Point(13) = {1.6, 2.4, 0, h}; Point(14) = {1, 2.4, 0, h};

Line(1) = {1, 2};   Line(2) = {2, 3};   Line(3) = {3, 4};    Line(4) = {4, 5};    Line(5) = {5, 6};    Line(6) = {6, 1};
Line(7) = {4, 7};   Line(8) = {7, 8};   Line(9) = {8, 5};    Line(10) = {7, 9};   Line(11) = {9, 10};
Line(12) = {10, 11}; Line(13) = {11, 12}; Line(14) = {12, 13}; Line(15) = {13, 14}; Line(16) = {14, 8};

Curve Loop(1) = {1:6};           Plane Surface(1) = {1};
Curve Loop(2) = {-4, 7, 8, 9};   Plane Surface(2) = {2};
Curve Loop(3) = {-8, 10:16};     Plane Surface(3) = {3};

Physical Surface("board", 1) = {1};
Physical Surface("chip", 2) = {2};
Physical Surface("sink", 3) = {3};
Physical Curve("clamps", 11) = {2, 6};
Physical Curve("fins", 12) = {10:16};
Physical Curve("underside", 13) = {1};
Physical Curve("insulated", 14) = {3, 5, 7, 9};
