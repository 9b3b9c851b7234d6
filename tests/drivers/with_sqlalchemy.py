from sqlalchemy import select
from sqlalchemy.ext.automap import automap_base
from sqlalchemy.orm import Session
from sqlalchemy_tenant import engine

Base = automap_base()
Base.prepare(autoload_with=engine)
Author, Post = Base.classes.authors, Base.classes.posts

for tenant, expected in [("1", [(1, "amy"), (2, None), (6, None)]), ("2", [(3, None)])] * 5:
    with Session(engine, info={"tenant": tenant}) as session:
        query = select(Post.id, Author.name).outerjoin(Author, Author.id == Post.author_id).order_by(Post.id)
        assert session.execute(query).all() == expected

with Session(engine, info={"tenant": "2"}) as session:
    session.add_all([Author(id=100, tenant_id=2), Author(id=101, tenant_id=2)])
    session.commit()
    session.delete(session.get(Author, 100))
    session.commit()
    assert session.get(Author, 100) is None
