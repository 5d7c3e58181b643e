function active_set(input_file, output_file)
% The primal-dual active-set method for K u - lambda = f, with u >= psi.
% It runs in MATLAB and in Octave; obstacle_in_octave.py calls it.
p = load(input_file);
u = zeros(size(p.f));
c = full(diag(p.K));
history = [];
status = 'max-iterations';
for step = 0:500
    lambda = p.K * u - p.f;
    history(end + 1) = norm(min(lambda, c .* (u - p.psi))) / norm(p.f);
    if history(end) < 1e-10
        status = 'converged';
        break
    end
    active = lambda > c .* (u - p.psi);
    u(active) = p.psi(active);
    u(~active) = p.K(~active, ~active) \ (p.f(~active) - p.K(~active, active) * p.psi(active));
end
save(output_file, 'u', 'history', 'status', '-v7');
end
