# Usage: typed_values.rb dalli HOST:PORT store|check
require 'dalli'

name, address, action = ARGV
client = Dalli::Client.new(address, namespace: name, compress: true, socket_timeout: 60)
values = {
  'bytes' => "\x00\r\nEND\r\n\xff".b, 'text' => 'grüße', 'integer' => -42, 'float' => 1.5,
  'hash' => { list: [1, :two], time: Time.at(1_255_219_200) }, 'large' => 'compressible ' * 20_000
}

if action == 'store'
  client.multi { values.each { |key, value| client.set(key, value) } }
  client.set('deleted', 1)
  client.delete('deleted')
  client.incr('counter', 1, 0, 40)
  client.incr('counter', 2)
  client.set('swapped', [1])
  client.cas('swapped') { |list| list + [2] }
end

found = client.get_multi(*values.keys, 'deleted', 'swapped')
raise found.inspect unless found == values.merge('swapped' => [1, 2])
raise 'wrong counter' unless client.get('counter', raw: true).to_i == 42

puts 'ok'
