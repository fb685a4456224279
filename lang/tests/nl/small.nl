g3 1 1 0	# problem small
 3 2 2 1 0	# vars, constraints, objectives, ranges, eqns
 1 1	# nonlinear constraints, objectives
 0 0	# network constraints: nonlinear, linear
 3 3 3	# nonlinear vars in constraints, objectives, both
 0 0 0 1	# linear network variables; functions; arith, flags
 0 0 0 0 0	# discrete variables: binary, integer, nonlinear (b,c,o)
 5 4	# nonzeros in Jacobian, gradients
 0 0	# max name lengths: constraints, variables
 1 0 0 0 0	# common exprs: b,c,o,c1,o1
S0 1 priority
1 7
S5 1 scaling_factor
0 0.5
V3 1 0	# t = 2 c + a b
2 2.0
o2
v0
v1
C0	# if a <= 1 then t^2 else sqrt(a - 1)
o35
o23
v0
s1
o5
v3
n2.0
o39
o0
v0
l-1
C1	# 3 a - c
n0.0
O0 0	# t + sin(b) + 1.5 + 4 c
o54
3
v3
o41
v1
n1.5
O1 1	# b
n0.0
d1
0 1.0
x2
0 0.5
1 2.0
r
0 1.0 9.0
1 4.0
b
3
2 0.0
4 0.0
k2
2
3
J0 3
0 0.0
1 0.0
2 0.0
J1 2
0 3.0
2 -1.0
G0 3
0 0.0
1 0.0
2 4.0
G1 1
1 1.0
