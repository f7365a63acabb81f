"""python -m tests.support.delay PORT TO_PORT SECONDS: a delay each way, inside a test host."""

import asyncio
import contextlib
import sys


async def main(port, to_port, seconds):
    async def pump(reader, writer):
        with contextlib.suppress(OSError):
            while data := await reader.read(65536):
                asyncio.get_running_loop().call_later(seconds, writer.write, data)
        asyncio.get_running_loop().call_later(seconds, writer.close)

    async def accept(reader, writer):
        back_reader, back_writer = await asyncio.open_connection("127.0.0.1", to_port)
        await asyncio.gather(pump(reader, back_writer), pump(back_reader, writer))

    await (await asyncio.start_server(accept, "0.0.0.0", port)).serve_forever()


if __name__ == "__main__":
    asyncio.run(main(int(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3])))
