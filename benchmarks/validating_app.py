"""For JSON ingestion: the baseline, which only validates, and the floor, which only receives."""

from fastapi import FastAPI, Request
from pydantic import BaseModel

app = FastAPI()


class Updates(BaseModel):
    updates: list[tuple[tuple[int, int], float]]


@app.post("/updates")
async def validate(body: Updates) -> dict[str, int]:
    return {"applied": len(body.updates)}


@app.post("/discard")
async def discard(request: Request) -> dict[str, int]:
    return {"bytes": len(await request.body())}
