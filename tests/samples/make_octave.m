% Writes the octave.* samples: octave --no-gui make_octave.m
save_header_format_string("# Created by Octave");
A = [1.5 0 -2.25; 0 4 0.125]; S = sparse(A); r = 0:0.5:1; tenths = 0:0.1:0.3; x = 7; D = 2 * eye(2);
Z = A + 1i * fliplr(A); SZ = sparse(Z); n = int32([1 2 3; 4 5 6]); F = single(A); L = A > 1; P = eye(3)(:, [2 3 1]);
word = "# name: A"; cells = {1, A}; sys.A = A; sys.inner.S = S; sys.name = "rod"; last = [1 2];
save -text octave.txt
save -hdf5 octave.h5
save -v7 octave.mat A S r tenths x D Z SZ n F L P word cells sys last
save -binary octave.bin A
save -text octave_one.txt S
