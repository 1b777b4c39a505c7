"""A slow network on loopback: relays that hold every byte back for a while."""
import asyncio
import contextlib
import threading

from .lab import LOOPBACK


class SlowNetwork:
    """Runs for the length of a `with` block. Each node advertises a relay as its peer address."""

    def __init__(self, lab, one_way_seconds):
        self.lab = lab
        self.delay = one_way_seconds
        self.loop = asyncio.new_event_loop()
        self.thread = threading.Thread(target=self.loop.run_forever, daemon=True)
        self.listeners = []

    def __enter__(self):
        self.thread.start()
        return self

    def __exit__(self, *_):
        self.call(self.close())
        self.loop.call_soon_threadsafe(self.loop.stop)
        self.thread.join()
        self.loop.close()

    def call(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self.loop).result()

    async def close(self):
        for listener in self.listeners:
            listener.close()
        tasks = asyncio.all_tasks() - {asyncio.current_task()}
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    def add_node(self, cluster, role):
        address = self.lab.peer_address()
        port = self.add_relay(int(address.rpartition(":")[2]))
        node = cluster.add(role, "--peer-advertise", f"{LOOPBACK}:{port}", peer_address=address)
        node.peer_address = f"{LOOPBACK}:{port}"

    def add_relay(self, target):
        """Returns a port that leads to the port `target`."""
        port = self.lab.port()
        self.listeners.append(self.call(asyncio.start_server(
            lambda *near: self.relay(near, target), LOOPBACK, port)))
        return port

    async def relay(self, near, port):
        with contextlib.suppress(OSError, asyncio.CancelledError), contextlib.closing(near[1]):
            far = await asyncio.open_connection(LOOPBACK, port)
            with contextlib.closing(far[1]):
                await asyncio.gather(self.forward(near[0], far[1]), self.forward(far[0], near[1]))

    async def forward(self, reader, writer):
        queue = asyncio.Queue()

        async def receive():
            with contextlib.suppress(OSError):
                while data := await reader.read(1 << 16):
                    queue.put_nowait((self.loop.time() + self.delay, data))
            queue.put_nowait((self.loop.time() + self.delay, b""))

        async def send():
            while not writer.is_closing():
                due, data = await queue.get()
                await asyncio.sleep(due - self.loop.time())
                writer.write(data) if data else writer.close()

        await asyncio.gather(receive(), send())
