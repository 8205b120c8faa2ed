% Sends ten random states to irsctl and prints its decisions. For Octave's zeromq package.
%
%   irsctl run --config configs/own-csi.toml
%   octave --path examples --eval send_csi

function send_csi(csi_address, decisions_address)
  if nargin == 0
    csi_address = 'tcp://127.0.0.1:5555';
    decisions_address = 'tcp://127.0.0.1:5556';
  end
  pkg load zeromq
  users = 2;  % as in the configuration
  elements = 30;
  csi = zmq_socket(ZMQ_PUSH);
  zmq_connect(csi, csi_address);
  replies = zmq_socket(ZMQ_SUB);
  zmq_setsockopt(replies, ZMQ_SUBSCRIBE, '');
  zmq_connect(replies, decisions_address);
  receive(replies, 'status');  % so that we will not miss the first decision

  for seq = 0:9
    % Linear amplitude gains. Row k is a user: the direct path, then one value per element.
    state = 1e-6 * complex(randn(users, 1 + elements), randn(users, 1 + elements));
    zmq_send(csi, encode(state, seq));
    decision = receive(replies, 'decision');
    fprintf('%d%s\n', decision.seq, sprintf(' %.6f', decision.rate));
  end
  zmq_close(csi);
  zmq_close(replies);
end

function message = encode(state, seq)
  values = reshape(state.', 1, []);  % .' and not ', which would conjugate
  parts = single([real(values); imag(values)]);
  bytes = @(numbers) typecast(numbers(:).', 'uint8');  % on a little-endian host
  message = [uint8('IRSC'), uint8([1 size(state, 1)]), bytes(uint16(size(state, 2) - 1)), ...
             bytes(uint32([1 0])), bytes(uint64([seq 0])), bytes(parts)];
end

function message = receive(replies, type)
  started = tic;
  while toc(started) < 60
    if zmq_poll(replies, 1000)
      message = jsondecode(char(zmq_recv(replies, 100000)));
      if strcmp(message.type, type)
        return
      end
    end
  end
  error('no %s; see the log of irsctl run', type);
end
